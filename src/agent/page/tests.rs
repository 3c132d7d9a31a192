use super::limit::Limit;
use super::outline::{Onward, Outline};
use crate::agent::tokens::urlencoded;

fn outline(page: impl AsRef<[u8]>) -> Outline {
    super::outline_of(page, &"http://a.test/dir/page?q".parse().unwrap())
}

/// Where the login's form goes, and what it sends for the user `é` and the password `P`.
fn submitted(page: impl AsRef<[u8]>) -> String {
    let mut form = std::sync::Arc::unwrap_or_clone(outline(page).login_form.unwrap());
    for (index, value) in [(form.user(), "é"), (form.password(), "P")] {
        index.into_iter().for_each(|index| form.controls[index].value = value.into());
    }
    format!(
        "{} {}",
        &form.action.as_ref().unwrap()[url::Position::BeforePath..],
        urlencoded(&form.entries())
    )
}

#[test]
fn a_form_is_submitted_as_a_browser_would() {
    for (page, expected) in [
        ("<form><input type=password name=p>", "/dir/page?q p=P"),
        (
            "<meta charset=utf-8><base href=/b/><form action=in><input name=u><input type=password name=p>",
            "/b/in u=%C3%A9&p=P",
        ),
        (
            "<TABLE><FORM ACTION=/cgi><TR><TD><INPUT NAME=u><TD><INPUT TYPE=PASSWORD NAME=p></FORM></TABLE>",
            "/cgi u=%E9&p=P",
        ),
        (
            "<form action=/find><input name=q></form>\
             <form action=/signup><input name=e><input type=password name=n></form>\
             <form action=/new><input type=password name=a><input type=password name=b></form>\
             <form action=/in><input type=password name=p></form>",
            "/in p=P",
        ),
        (
            "<form action=/in id=f><input type=hidden name=t value='a&amp;b'><input type=password name=p>\
             <select name=s><option>x<option selected value=y></select><input type=checkbox name=off>\
             <input type=checkbox name=on checked><input name=d disabled><button name=b value=1>Cancel</button>\
             <button name=b value=2 formaction=/go>Log in</button></form><input form=f type=hidden name=far>",
            "/go t=a%26b&p=P&s=y&on=on&b=2&far=",
        ),
        (
            "<form action=/in><input name=trap style='display: none'><input name=n><input type=password name=p><input type=image name=i>",
            "/in trap=&n=%E9&p=P&i.x=0&i.y=0",
        ),
    ] {
        assert_eq!(submitted(page), expected, "{page}");
    }
}

#[test]
fn a_page_that_offers_a_logout_asks_for_no_login() {
    let page = "<a href=/login>Sign in</a><form><input type=password name=p></form>";
    assert!(outline(page).login_form.is_some() && outline(page).entrances.len() == 1);
    let inside = outline(format!("{page}<a href='/?do=logout'>Bye</a>"));
    assert!(inside.login_form.is_none() && inside.entrances.is_empty());
}

#[test]
fn a_page_may_go_on_by_itself() {
    for (page, expected) in [
        ("<meta http-equiv=Refresh content=\"0; URL='next'\">", Some("/dir/next")),
        ("<meta http-equiv=refresh content='300; url=/next'>", None),
        ("<script>window.location.href = '/next';</script>", Some("/next")),
        (
            "<body onload='document.forms[0].submit()'><form action=/acs><input type=hidden name=a>",
            Some("/acs"),
        ),
        ("<form action=/delete><input type=hidden name=a><button>Delete</button>", None),
    ] {
        assert_eq!(
            outline(page).onward.as_ref().and_then(Onward::url).map(url::Url::path),
            expected,
            "{page}"
        );
    }
}

#[test]
fn a_page_past_a_limit_names_that_limit() {
    let attributes: String = (0..1000).map(|number| format!(" a{number}")).collect();
    let long_name = "n".repeat(30_000);
    for (page, expected) in [
        ("<div>".repeat(400), None),
        ("<div>".repeat(400_000), Some(Limit::Depth)),
        (format!("<p><a{attributes}>{}", "<p>x".repeat(300)), Some(Limit::Nodes)),
        ("<form></form>".repeat(1001), Some(Limit::Forms)),
        (
            format!("<form><select multiple name={long_name}>{}", "<option selected>".repeat(400)),
            Some(Limit::Forms),
        ),
    ] {
        assert_eq!(outline(&page).cut_by, expected, "{page:.40}");
    }
}

#[test]
fn the_login_is_told_from_the_form_beside_it_or_neither_is_chosen() {
    let form = |action: &str, button: &str| {
        format!(
            "<form action={action}><input name=u><input type=password name=p><button>{button}</button></form>"
        )
    };
    for (page, expected) in [
        (form("/a", "Create my account") + &form("/b", "Go"), Some("/b")),
        (form("/a", "Go") + "<h2>Sign in</h2>" + &form("/b", "Go"), Some("/b")),
        (form("/a", "Go") + &form("/b", "Log in"), Some("/b")),
        (form("/a", "Go") + &form("/a", "Go"), Some("/a")),
        (form("/a", "Dalej") + &form("/b", "Wejdź"), None),
    ] {
        let outline = outline(&page);
        let chosen = outline.login_form.filter(|_| outline.rival_form.is_none());
        assert_eq!(chosen.as_ref().map(|form| form.action.as_ref().unwrap().path()), expected);
    }
}

#[test]
fn brotli_with_a_window_beyond_its_rfc_is_not_read() {
    let headers = [(http::header::CONTENT_ENCODING, "br".parse().unwrap())].into_iter().collect();
    // Each is a window's size, then the uncompressed text "hi", then the end.
    let usual: &[u8] = &[0x10, 0x00, 0x10, b'h', b'i', 0x03];
    let large: &[u8] = &[0x11, 0x1E, 0x04, 0x00, 0x02, b'h', b'i', 0x03];
    assert_eq!(super::decompress(&headers, usual.into(), 100), "hi");
    assert_eq!(super::decompress(&headers, large.into(), 100), "");
}

#[test]
fn a_body_inflates_up_to_the_limit() {
    use std::io::Write;
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(&[b'a'; 1 << 20]).unwrap();
    let headers = [(http::header::CONTENT_ENCODING, "GZip".parse().unwrap())].into_iter().collect();
    assert_eq!(super::decompress(&headers, packer.finish().unwrap().into(), 100), [b'a'; 100][..]);
}

#[test]
fn a_page_cannot_multiply_its_controls_or_its_base() {
    let forms =
        outline(["<svg>", &"<form/>".repeat(2000), &"<input/>".repeat(2000)].concat()).forms;
    assert!(forms.iter().map(|form| form.controls.len()).sum::<usize>() <= 2000);
    let page = outline(format!("<base href=/{}/><a href=login>Log in</a>", "a".repeat(100_000)));
    assert_eq!(page.entrances[0].url().unwrap().as_str(), "http://a.test/dir/login");
}
