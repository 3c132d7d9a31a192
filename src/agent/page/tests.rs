use super::document::Document;
use super::outline::{Onward, Outline};
use crate::agent::tokens::urlencoded;

fn outline(page: impl AsRef<[u8]>) -> Outline {
    Outline::of(
        &Document::parse(page.as_ref(), None),
        &"http://a.test/dir/page?q".parse().unwrap(),
        None,
    )
}

/// Where the login's form goes, and what it sends for the user `é` and the password `P`.
fn submitted(page: impl AsRef<[u8]>) -> String {
    let mut form = outline(page).login_form.unwrap();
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
fn a_page_that_is_nested_too_deeply_is_cut() {
    assert!(outline("<div>".repeat(400_000)).is_cut);
    assert!(!outline("<div>".repeat(400)).is_cut);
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
