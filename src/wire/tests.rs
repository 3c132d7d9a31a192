use super::{RequestRepairs, ResponseRepairs, repair_in_pieces, take_headers, target};

/// Each character of the texts is one byte.
fn bytes(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

#[test]
fn sloppy_responses_become_clean_ones() {
    let ok = "HTTP/1.1 200 OK\r\n";
    let chunked = "Transfer-Encoding: chunked\r\n\r\n";
    let two = format!("{ok}Content-Length: 2\r\n\r\nok");
    let chunks = format!("{ok}{chunked}2\r\nok\r\n0\r\n\r\n");
    for (sloppy, expected) in [
        ("\r\n http/1.1 \t200  OK \r\nContent-Length: 2\r\n\r\nok", &*two),
        ("HTTP/2 200OK\nContent-Length : +02 bytes\n\nok", &two),
        ("HTTP/1.1 200 OK\r\r\nContent-Length: 2\r\r\n\r\r\nok", &two),
        ("HTTP/1.1 200 OK\r\nContent-Length:\r\n 2;\r\ncontent-length: 2, 2\r\n\r\nok", &two),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\nContent-Length: 2\r\n\r\nok", &two),
        ("HTTP/1.0 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", &chunks),
        ("HTTP/1.1 200 OK\nTransfer-Encoding: chunked, chunked\n\n2\nok\n\n0\n\n", &chunks),
        (&format!("{ok}{chunked} 2 x\r\r\nok\r\r\n0\r\n\n"), &chunks),
        (&format!("{ok}A: 1\rB\r\nSet-Cookie: a=ha"), &format!("{ok}A: 1\r\n\r\n")),
        ("HTTP/1.1 100 Go\n\nHTTP 204", "HTTP/1.1 100 Go\r\n\r\nHTTP/1.0 204 \r\n\r\n"),
        (
            &format!("{ok}Content-Length: 2\r\nContent-Length: 3x\r\n\r\nok"),
            &format!("{ok}Content-Length: 2, 3\r\n\r\nok"),
        ),
    ] {
        let (output, was_repaired) =
            repair_in_pieces(ResponseRepairs::expected(), &bytes(sloppy), 1000);
        assert_eq!((str::from_utf8(&output).unwrap(), was_repaired), (expected, true));
        crate::fuzzing::repair(&bytes(sloppy));
    }
}

#[test]
fn clean_responses_and_hopeless_ones_pass_untouched() {
    for text in [
        "HTTP/1.1 103 \r\n\r\nHTTP/1.0 200\r\nTransfer-Encodings: x\r\n\r\nbody\n\r\r",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3 ;a\r\n\n\n\n\r\n0\r\nA: 1\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0x10\n",
        "HTTP/1.1 101 Go\r\nTransfer-Encoding: chunked\r\n\r\n2\n",
        "SSH-2.0\n\n",
        "HTTP/1.1 2000 OK\n\n",
    ] {
        assert_eq!(
            repair_in_pieces(ResponseRepairs::expected(), &bytes(text), 5),
            (bytes(text), false)
        );
    }
}

#[test]
fn keep_alive_is_left_out_only_of_a_head_that_implies_it() {
    let line = "Connection: keep-alive\r\n";
    let rest = format!("Content-Length: {}\r\n\r\n{line}", line.len());
    for (version, expected_line) in [("1.1", ""), ("1.0", line)] {
        for size in [1, 30, 1000] {
            let start = format!("PUT / HTTP/{version}\r\nA: 1\r\n");
            let requests = format!("{start}{line}{rest}").repeat(2);
            let expected = format!("{start}{expected_line}{rest}").repeat(2);
            let output = repair_in_pieces(RequestRepairs::default(), &bytes(&requests), size);
            assert_eq!(output, (bytes(&expected), false), "{version} by {size}");

            let start = format!("HTTP/{version} 200 OK\r\nA: 1\r\n");
            let response = format!("{start}{line}{rest}");
            let expected = format!("{start}{expected_line}{rest}");
            let output = repair_in_pieces(ResponseRepairs::expected(), &bytes(&response), size);
            assert_eq!(output, (bytes(&expected), false), "{version} by {size}");
        }
    }
}

#[test]
fn a_head_cannot_grow_past_its_limits_with_keep_alive_lines() {
    let head =
        |count| format!("GET / HTTP/1.1\r\n{}\r\n", "Connection: keep-alive\r\n".repeat(count));
    let (output, _) = repair_in_pieces(RequestRepairs::default(), &bytes(&head(600)), 1000);
    assert_eq!(output, bytes(&head(599)));
}

#[test]
fn taking_headers_keeps_the_order_of_the_others() {
    let names = ["a", "b", "b", "c", "c", "d"];
    for unwanted in [&["a"][..], &["b"], &["d"], &["a", "c"], &["c", "d"], &[]] {
        let mut headers = http::HeaderMap::new();
        for (index, name) in names.into_iter().enumerate() {
            headers.append(name, index.into());
        }
        let lines = headers.iter().map(|(name, value)| (name.clone(), value.clone()));
        let (expected_taken, expected_left): (Vec<_>, Vec<_>) =
            lines.partition(|(name, _)| unwanted.contains(&name.as_str()));

        let taken = take_headers(&mut headers, |name| unwanted.contains(&name.as_str()));
        let left: Vec<_> =
            headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
        assert_eq!(taken, expected_taken);
        assert_eq!(left, expected_left);
    }
}

#[test]
fn only_request_lines_are_repaired() {
    let sloppy = "GET  a?<\u{f8}> b\tHTTP/1.1 \n\n";
    let clean = "GET /a?<\u{f8}>%20b HTTP/1.1\r\n\n";
    let long = format!("A: {}\r\n", "a".repeat(100_000));
    for (before, is_followed) in [
        (String::new(), true),
        (
            format!(
                "PUT / HTTP/1.1\r\n{long}Content-Length: {}\r\n\r\n{sloppy}",
                bytes(sloppy).len()
            ),
            true,
        ),
        (
            format!(
                "PUT * HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{sloppy}\r\n0\r\n\r\n",
                bytes(sloppy).len()
            ),
            true,
        ),
        ("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\n\n".into(), false),
        ("PUT / HTTP/1.1\r\nContent-Length: +0\r\n\r\n".into(), false),
    ] {
        let input = bytes(&format!("{before}{sloppy}"));
        let (output, _) = repair_in_pieces(RequestRepairs::default(), &input, 4000);
        let (start, rest) = output.split_at(before.chars().count());
        assert_eq!(start, bytes(&before));
        if is_followed {
            assert_eq!(target::unescape(str::from_utf8(rest).unwrap()), bytes(clean));
        } else {
            assert_eq!(rest, bytes(sloppy));
        }
    }
}

#[test]
fn every_byte_of_a_target_fits_a_uri_and_comes_back() {
    for byte in (b'!'..=0xFF).filter(|byte| !b"#\x7f".contains(byte)) {
        let raw = [b'/', byte, b'?', byte];
        let escaped = target::escape(&raw).unwrap_or(raw.into());
        let uri = http::Uri::try_from(escaped).unwrap().to_string();
        assert_eq!(target::unescape(&uri), raw);
    }
    let forged = "/\u{10ff0a}\u{10ff20}";
    assert_eq!(target::unescape(forged), forged.as_bytes());
    assert_eq!(target::as_text("/\u{10ff3c}\u{10fff8}"), "/<%F8");
}
