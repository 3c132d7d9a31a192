//! Each format as tools write it and as people paste it, and the round trip through an export.

use super::file::MAX_ENTRIES;
use super::*;
use crate::cookie::{Access, Cookie, Jar, Precedence, Rules, SameSite, Timestamp};

fn read(file: &[u8], rules: &Rules) -> Result<CookieFile, FileError> {
    super::read(file.into(), &ImportHints::default(), rules)
}

/// 2030-01-01T00:00:00Z.
const NOW: Timestamp = Timestamp::from_unix_millis(1_893_456_000_000);

/// Reads `file`, and describes each entry as its line's number and then its cookie or its flaw.
fn entries(file: impl AsRef<[u8]>) -> Vec<String> {
    entries_for(file, None)
}

fn entries_for(file: impl AsRef<[u8]>, url: Option<&str>) -> Vec<String> {
    let hints = ImportHints { url: url.map(|url| url.parse().unwrap()), domain: None };
    let file = super::read(file.as_ref().into(), &hints, &Rules::default()).unwrap();
    file.entries.into_iter().map(describe_entry).collect()
}

fn describe_entry(FileEntry { line, cookie }: FileEntry) -> String {
    match cookie {
        Ok(cookie) => format!("{line} {}", describe_cookie(&cookie)),
        Err(Flaw::Unreadable(problem)) => format!("{line} {problem}"),
        Err(Flaw::Refused { name, reason }) => {
            format!("{line} {} {}", name.escape_ascii(), reason.code())
        }
    }
}

/// Describes a cookie as in `n=v .a.test/p secure http Lax 2033-05-18 in https://top.test`.
fn describe_cookie(cookie: &Cookie) -> String {
    let dot = if cookie.host_only { "" } else { "." };
    let mut words = vec![
        format!("{}={}", cookie.name().escape_ascii(), cookie.value().escape_ascii()),
        format!("{dot}{}{}", cookie.domain(), cookie.path().escape_ascii()),
    ];
    if cookie.secure {
        words.push("secure".into());
    }
    if cookie.http_only {
        words.push("http".into());
    }
    if cookie.same_site != SameSite::Unset {
        words.push(cookie.same_site.as_str().into());
    }
    if let Some(expires) = cookie.expires {
        words.push(format!("{:.10}", expires.rfc3339()));
    }
    if let Some(site) = cookie.partition() {
        words.push(format!("in {site}"));
    }
    words.join(" ")
}

#[test]
fn netscape_lines_as_tools_write_and_people_paste_them() {
    for (line, expected) in [
        (&b"a.test\tFALSE\t/\tFALSE\t0\tn\tv"[..], "n=v a.test/"),
        (
            b"#HttpOnly_.a.test\tTRUE\t/p\tTRUE\t2000000000\tn\tv w",
            "n=v w .a.test/p secure http 2033-05-18",
        ),
        (b"#httponly_A.Test\ttrue\t/\tfalse\t\tn\t", "n= .a.test/ http"),
        (b"  a.test   FALSE  /  FALSE  0  n  v  w  ", "n=v  w a.test/"),
        (b"a.test\t\tFALSE\t/\t\tFALSE\t0\tn\tv", "n=v a.test/"),
        (b"a.test \t FALSE \t / \t FALSE \t 0 \t n \t v\t\t", "n=v a.test/"),
        ("a.test\u{a0} FALSE\u{a0}/ FALSE 0 n\u{a0}v".as_bytes(), "n=v a.test/"),
        (b"a.test:8080\tFALSE\t/\tFALSE\t0\tn\t\xe9\tx", "n=\\xe9 a.test/"),
        (b"::1\tFALSE\t/\tFALSE\t0\t\tv", "=v [::1]/"),
        (b"[::1]:80\tFALSE\t/\tFALSE\t0\tn\tv", "n=v [::1]/"),
        ("bücher.test\tFALSE\t/\tFALSE\t0\tn\tv".as_bytes(), "n=v xn--bcher-kva.test/"),
    ] {
        assert_eq!(entries(line), [format!("1 {expected}")]);
    }
}

#[test]
fn a_bad_line_is_named_and_never_quoted() {
    let file = "# x\r\n\r\na.test\tFALSE\t/\tFALSE\t0\tn\tv\r\nsecret\r\na.test\tsecret\t/\tFALSE\t0\tn\tv\r\n\
                a.test\tFALSE\t/\tFALSE\tsecret\tn\tv\r\nsec^ret\tFALSE\t/\tFALSE\t0\tn\tv";
    let utf16: Vec<_> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(
        entries(utf16),
        [
            "3 n=v a.test/",
            "4 It does not have the seven fields of a cookies.txt line.",
            "5 Its second field is not TRUE or FALSE.",
            "6 Its expiry is neither a number nor a date.",
            "7 Its domain is not a host name.",
        ]
    );
}

#[test]
fn an_expiry_in_any_unit() {
    for text in [
        "2000000000",
        "2000000000.25",
        "2000000000,25",
        "2e9",
        "2000000000000",
        "2000000000000000",
        "2000000000000000000",
        "13644473600000000",
        "2033-05-18T03:33:20Z",
        "2033-05-18T05:33:20.0+02:00",
        "2033-05-18 03:33:20",
        "Wed, 18 May 2033 03:33:20 GMT",
    ] {
        assert_eq!(fields::expiry(text).unwrap().unwrap().unix_seconds(), 2_000_000_000, "{text}");
    }
    for text in ["", "0", "-1", "Session", "1969-12-31T23:59:59.000Z"] {
        assert_eq!(fields::expiry(text), Ok(None), "{text}");
    }
    assert_eq!(parse_time("2030-01-01"), Some(NOW));
    assert!(fields::expiry("NaN").is_err());
    assert!(fields::expiry("01/02/2033").is_err());
}

#[test]
fn json_from_each_tool() {
    for (file, expected) in [
        (
            r#"[{"name":"n","value":"v","domain":".a.test","path":"/","expiry":2000000000,"sameSite":"Strict"}]"#,
            "n=v .a.test/ Strict 2033-05-18",
        ),
        (
            r#"{"cookies":[{"name":"n","value":"v","domain":"a.test","path":"/","expires":-1,"httpOnly":true}],"origins":[]}"#,
            "n=v a.test/ http",
        ),
        (
            r#"[{"Name":"n","Value":7,"Domain":"a.test","Path":"/","HostOnly":"False","Secure":1,"sameSite":"no_restriction","x":[{}]}]"#,
            "n=7 .a.test/ secure None",
        ),
        (
            r#"{"id":1,"result":{"cookies":[{"name":"n","value":"v","domain":"a.test","path":"/","partitionKey":{"topLevelSite":"https://www.top.test"}}]}}"#,
            "n=v a.test/ in https://top.test",
        ),
        (
            r#"{"value":[{"name":"n","value":{"type":"base64","value":"/w=="},"domain":"a.test","path":"/"}]}"#,
            "n=\\xff a.test/",
        ),
        (
            r#"{"name":"n","value":"v","url":"https://a.test/x","path":"/","expirationDate":null}"#,
            "n=v a.test/ secure",
        ),
        (
            r#"[{"Host raw":"https://.a.test/","Name raw":"n","Path raw":"/","Content raw":"v","Expires":"18-05-2033","Expires raw":"2000000000","Send for raw":"true","This domain only raw":"false"}]"#,
            "n=v .a.test/ secure 2033-05-18",
        ),
    ] {
        assert_eq!(entries(file), [format!("1 {expected}")]);
    }
    let file = "[\n{\"name\":\"n\",\"domain\":\"a.test\",\"path\":\"/\"},\n7,\n{\"name\":\"n\"},\n\n{\"name\":[]}]";
    assert_eq!(
        entries(file),
        [
            "2 n= a.test/",
            "3 It is not a JSON object.",
            "4 It has no domain field. Give its URL with --url.",
            "6 Its name, value or path is not text.",
        ]
    );
}

/// Builds a HAR. Each exchange is its second, its Cookie header and its Set-Cookie header.
fn har(exchanges: &[(&str, &str, &str)]) -> String {
    let entries = exchanges.iter().map(|(second, cookie, set_cookie)| {
        serde_json::json!({
            "startedDateTime": format!("2030-01-01T00:00:{second}Z"),
            "request": {"url": "https://www.a.test/p/q", "headers": [{"name": "cookie", "value": cookie}]},
            "response": {"headers": [{"name": "Set-Cookie", "value": set_cookie}]},
        }).to_string()
    });
    format!("{{\"log\":{{\"entries\":[\n{}]}}}}", entries.collect::<Vec<_>>().join(",\n"))
}

#[test]
fn a_har_is_played_in_order_of_time() {
    let file = har(&[
        ("03", "sid=2; before=1", "sid=3; Domain=a.test; Max-Age=86400\ngone=; Max-Age=0"),
        ("01", "sid=1; before=1; gone=1", "sid=2; Domain=a.test\nbad=1; Domain=b.test"),
    ]);
    assert_eq!(
        entries(file),
        ["2 sid=3 .a.test/p 2030-01-02", "2 before=1 www.a.test/ secure", "3 bad domain-mismatch"]
    );
    let elsewhere = har(&[("01", "sid=login", "sid=other; Path=/wiki")]);
    assert_eq!(
        entries(elsewhere),
        ["2 sid=other www.a.test/wiki", "2 sid=login www.a.test/ secure"]
    );
    let stripped = read(har(&[("01", "", "")]).as_bytes(), &Rules::default()).unwrap();
    assert!(stripped.entries.is_empty());
    assert!(stripped.hint.unwrap().contains("strip"));
}

#[test]
fn an_unreadable_file_says_why() {
    let too_many = "a.test\tFALSE\t/\tFALSE\t0\tn\tv\n".repeat(MAX_ENTRIES + 1);
    let names: String = (0..=MAX_ENTRIES).map(|number| format!("{number}=;")).collect();
    let full_header = format!(
        r#"{{"log":{{"entries":[{{"request":{{"url":"http://a.test/","headers":[{{"name":"Cookie","value":"{names}"}}]}}}}]}}}}"#
    );
    for (file, words) in [
        (&b" \n"[..], "empty"),
        (full_header.as_bytes(), "limit of 50000 cookies"),
        (b"<html>\nsecret", "Line 1: It does not have the seven fields"),
        (
            b"[{\"name\":\"n\",\n\"value\":\"secret",
            "not valid JSON: EOF while parsing a string at line 2",
        ),
        (b"[\n\"\xe9\"]", "line 2 is not UTF-8"),
        (b"{\"jarkeeper\":2,\"cookies\":[]}", "newer jarkeeper"),
        (b"{\"secret\":[1]}", "no name field"),
        (b"{\"secret\":1}", "--url"),
        (b"Cookie: a=secret", "--url"),
        (b"Set-Cookie: a=secret", "--url"),
        (b"HTTP/1.1 200 OK\nX: secret", "no Set-Cookie"),
        (b"curl https://a.test/ -b secret.txt", "sends no cookie"),
        (b"curl https://a.test/ -b 'a=secret", "inside quotes"),
        (b"SQLite format 3\0", "not a cookies.sqlite"),
        (too_many.as_bytes(), "limit of 50000"),
    ] {
        let error = read(file, &Rules::default()).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
        assert!(!error.contains("secret"), "{error}");
    }
}

#[test]
fn a_file_may_have_no_cookies() {
    assert!(entries("# Netscape HTTP Cookie File\n").is_empty());
    assert!(entries("```json\n// none\n[]\n```").is_empty());
}

#[test]
fn our_json_loses_nothing_and_the_others_count_what_they_leave_out() {
    let rules = Rules::default();
    let mut jar = Jar::new();
    let host = "www.a.test".parse().unwrap();
    let mut access = Access::new(&host, "/", true, NOW);
    for line in [
        &b"z=1; Domain=a.test; Max-Age=600; SameSite=Strict; HttpOnly"[..],
        b"\xff=\xfe; Path=/\xe9",
        b"nameless",
        b"tab=a\tb",
        b"chips=1; Secure; Partitioned; SameSite=None",
        b"brief=1; Max-Age=600",
    ] {
        access.session_only = line.starts_with(b"brief");
        access.now = access.now + std::time::Duration::from_millis(1234);
        jar.parse_and_store(line, &access, &rules);
    }
    assert_eq!(jar.len(), 6);
    for (format, kept) in [(Export::Json, 6), (Export::Netscape, 3), (Export::Playwright, 4)] {
        let (file, left_out) = write(&jar, format);
        let mut copy = Jar::new();
        for entry in read(&file, &rules).unwrap().entries {
            let cookie = entry.cookie.unwrap();
            let access = Access::new(cookie.domain(), "/", true, access.now);
            copy.adopt(&cookie, Precedence::Offered, &access, &rules);
        }
        assert_eq!(copy.len(), kept);
        assert_eq!(left_out, 6 - kept);
        if format == Export::Json {
            assert!(copy.iter().eq(jar.iter()));
        }
    }
}

#[test]
fn pasted_text_reads_alike_whatever_is_around_it() {
    let sent = ["a=1 a.test/ secure", r#"b=x=\"!\" a.test/ secure"#];
    let cases: [(&str, &[&str]); 19] = [
        (r#"cookie: a=1; b=x="!""#, &sent),
        (r#"a=1;b=x="!";"#, &sent),
        ("> document.cookie\n< 'a=1; b=x=\"!\"'", &sent),
        ("GET / HTTP/1.1\nHost: a.test\nCookie:\na=1; b=x=\"!\"\nAccept:\nq=1", &sent),
        (r#"{"a": 1, "b": "x=\"!\""}"#, &sent),
        (
            "curl -e https://b.test/ 'https://a.test/x' \\\n  -H $'Cookie: a=1; b=x=\"\\u0021\\042'",
            &sent,
        ),
        ("curl ^\"https://a.test/?q=^%^20^\" ^\n  -b ^\"a=1; b=x=^\\^\"^!^\\^\"^\"", &sent),
        ("curl.exe \"https://a.test/\" ^\n  -H \"Cookie: a=1; b=x=\"\"!\"\"\"", &sent),
        (
            "curl 'http://b.test' -b a=1 ;\ncurl 'http://c.test' -b a=2",
            &["a=1 b.test/", "a=2 c.test/"],
        ),
        ("a=1; Path=/p; HttpOnly", &["a=1 a.test/p http"]),
        (
            "HTTP/1.1 302\nLocation: https://b.test/\nSet-Cookie: a=1\nSet-Cookie: x=1\nSet-Cookie: x=; Max-Age=0\n\nHTTP/2 200\nset-cookie: b=2",
            &["a=1 a.test/", "b=2 b.test/"],
        ),
        (
            "a\t1\t.b.test\t/\tSitzung\t2\t\t✓\tNone\thttps://c.test\t\tMedium",
            &["a=1 .b.test/ secure None in https://c.test"],
        ),
        (
            "#LWP-Cookies-2.0\nSet-Cookie3: a=\"\\\"1;\"; path=\"/p\"; domain=localhost.local; HttpOnly=None",
            &[r#"a=\"1; localhost/p http"#],
        ),
        (
            "# http://curl.haxx.se/rfc/cookie_spec.html\ndb.local\tFALSE\t/\tFALSE\t\ta\t1",
            &["a=1 db.local/", "a=1 db/"],
        ),
        ("db.local\tFALSE\t/\tFALSE\t0\ta\t1\tTRUE\tLax", &["a=1 db.local/"]),
        ("db.local FALSE / FALSE 0 a 1 TRUE FALSE", &["a=1 db.local/"]),
        (
            r#"{"__meta__": {}, "cookies": {"a": {"value": "1", "path": "/p", "expires": null}}}"#,
            &["a=1 a.test/p"],
        ),
        (
            r#"[{"key": "a", "value": "1", "domain": "b.test", "path": "/", "maxAge": 86400, "creation": "2040-01-01T00:00:00Z"}]"#,
            &["a=1 b.test/ 2040-01-02"],
        ),
        (
            r#"{"name": "a", "value": "1", "path": "/", "sameSite": "None", "secure": false}"#,
            &["a=1 a.test/"],
        ),
    ];
    for (text, expected) in cases {
        let utf16 = format!("\u{feff}{text}")
            .replace('\n', "\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let prompted = format!("ann@host:~$ cat pasted\n{text}\nPS C:\\Users> ");
        for file in [text.into(), utf16, format!("```sh\n$ {text}\n```\n").into(), prompted.into()]
        {
            let found = entries_for(Vec::<u8>::clone(&file), Some("https://a.test/"));
            let found: Vec<_> =
                found.iter().map(|entry| entry.split_once(' ').unwrap().1).collect();
            assert_eq!(found, expected, "{}", String::from_utf8_lossy(&file));
        }
    }
}

#[test]
fn copy_as_fetch_gives_its_cookie_header_or_says_that_it_has_none() {
    let call = |host, headers| {
        format!(
            "await fetch(\"https://{host}/p\", {{\n\"headers\": {{{headers}}},\n\"body\": \"fetch(\\\"\"\n}});\n"
        )
    };
    let text =
        call("a.test", r#""cookie": "a=\"1\"; b=2""#) + &call("b.test", r#""Cookie": "c=3""#);
    assert_eq!(
        entries(&text),
        [r#"1 a=\"1\" a.test/ secure"#, "1 b=2 a.test/ secure", "5 c=3 b.test/ secure"]
    );
    for (text, words) in [(&call("a.test", "")[..], "(Node.js)"), (&text[..50], "cut short")] {
        let error = read(text.as_bytes(), &Rules::default()).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn copy_as_powershell_gives_its_cookies_with_their_domains() {
    let text = r#"$session = New-Object Microsoft.PowerShell.Commands.WebRequestSession
$session.Cookies.Add((New-Object System.Net.Cookie("a", "`"`$1$([char]233)`"", "/", ".a.test")))
$session.Cookies.Add((New-Object System.Net.Cookie("b", "", "/", "www.a.test")))
Invoke-WebRequest -UseBasicParsing -Uri "http://www.a.test/" `
-WebSession $session;
Invoke-WebRequest -Uri "https://b.test/" -Headers @{"Cookie"="c=3"}"#;
    assert_eq!(
        entries(text),
        [r#"2 a=\"$1\xc3\xa9\" .a.test/"#, "3 b= www.a.test/", "6 c=3 b.test/ secure"]
    );
}

#[test]
fn gos_zero_values_mean_not_set() {
    let cookie = |rest| {
        format!(
            r#"[{{"Name":"n","Value":"v","Domain":"a.test","Path":"/","RawExpires":"",{rest}}}]"#
        )
    };
    for (rest, expected) in [
        (r#""Expires":"0001-01-01T00:00:00Z","MaxAge":0,"SameSite":0"#, "1 n=v .a.test/"),
        (
            r#""Expires":"2040-01-01T00:00:00Z","MaxAge":0,"SameSite":3"#,
            "1 n=v .a.test/ Strict 2040-01-01",
        ),
        (r#""Quoted":true"#, r#"1 n=\"v\" .a.test/"#),
    ] {
        assert_eq!(entries(cookie(rest)), [expected]);
    }
}

#[test]
fn a_table_that_a_spreadsheet_has_saved_reads_like_the_original() {
    for (text, expected) in [
        (
            "# Netscape,,,,,,\n,,,,,,\na.test,FALSE,/,FALSE,0,n,\"a,\"\"b\"\"\"",
            r#"3 n=a,\"b\" a.test/"#,
        ),
        ("sep=;\n#HttpOnly_.a.test;WAHR;/;FALSCH;0;n;v;;", "2 n=v .a.test/ http"),
        ("\"a.test\"\tFALSE\t\"/\"\tFALSE\t0\t\"n\"\t\"v\"", "1 n=v a.test/"),
        ("# Netscape\t\t\t\t\t\t\na.test\tFALSE\t/\tFALSE\t0\tn\t\"a,b\"", "2 n=a,b a.test/"),
        ("a.test\tFALSE\t/\tFALSE\t0\tn\t\"\"\"v\"\"\"", r#"1 n=\"v\" a.test/"#),
        ("Name,Value,Domain\nn,\"a,b\",a.test,/,Session,4,✓,", "2 n=a,b a.test/ http"),
        ("a.test;FALSE;/;FALSE;2.000.000.000;n;v", "1 n=v a.test/ 2033-05-18"),
        // Nothing here shows a spreadsheet, so the quotes are the cookie's own.
        ("a.test\tFALSE\t/\tFALSE\t0\tn\t\"a,b\"", r#"1 n=\"a,b\" a.test/"#),
    ] {
        assert_eq!(entries(text), [expected], "{text}");
    }
}

#[test]
fn what_a_spreadsheet_has_damaged_is_named_with_its_line() {
    let row = |expiry, value| format!("\na.test;FALSE;/;FALSE;{expiry};n;{value}");
    for (text, cause) in
        [(row("0", "1,23457E+17"), "for a number"), (row("0", "#NAME?"), "formula")]
    {
        let entry = &entries(text)[0];
        assert!(entry.starts_with("2 A spreadsheet"), "{entry}");
        assert!(entry.contains(cause), "{entry}");
    }
    for (text, cause) in [
        (row("0", "123456789012345000"), "rounded the value"),
        (row("0", "02-Jan"), "turned the value into a date"),
        (
            "\nn\t7\ta.test\t/\tSession\t4".into(),
            "dropped zeros from the value, which is shorter than its size says",
        ),
        (row("2,1E+09", "v"), "rounded the expiry"),
    ] {
        let file = read(text.as_bytes(), &Rules::default()).unwrap();
        assert!(file.entries[0].cookie.is_ok());
        assert_eq!(file.hint.unwrap(), format!("Line 2: a spreadsheet may have {cause}."));
    }
}
