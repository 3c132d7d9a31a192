use super::limit::Limit;
use super::outline::{Onward, Outline};

fn outline(page: impl AsRef<[u8]>) -> Outline {
    super::outline_of(page, &"http://a.test/dir/page?q".parse().unwrap())
}

/// Returns where the login form goes, and what it sends for the user `é` and the password `P`.
fn submitted(page: impl AsRef<[u8]>) -> String {
    let mut form = std::sync::Arc::unwrap_or_clone(outline(page).login_form.unwrap());
    for (index, value) in [(form.user(), "é"), (form.password(), "P")] {
        if let Some(index) = index {
            form.controls[index].type_in(value);
        }
    }
    let path = &form.action.as_ref().unwrap()[url::Position::BeforePath..];
    format!("{path} {}", form.target().unwrap().query().unwrap())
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
fn the_credentials_go_into_the_fields_that_a_person_would_type_in() {
    for (controls, expected) in [
        (
            "<div hidden><input name=user><input type=password name=pass></div>$U$P",
            "user=&pass=&u=%E9&p=P",
        ),
        (
            "<tr style='VISIBILITY : hidden !important'></tr><p style=visibility:hidden><input name=email></p>$P",
            "email=&p=P",
        ),
        (
            "<div hidden><div hidden><input name=email></div><input name=n>$P</div>",
            "email=&n=%E9&p=P",
        ),
        (
            "<style>p.trap { left: -9999px }</style><p class=trap><input name=email></p><input name=n>$P",
            "email=&n=%E9&p=P",
        ),
        ("<input name=email tabindex=-1><input name=n>$P", "email=&n=%E9&p=P"),
        ("<input name=n class=hidden>$P", "n=%E9&p=P"),
        ("$U<div hidden>$P</div><script></script>", "u=%E9&p=P"),
        ("<input name=user value=admin readonly>$P", "user=admin&p=P"),
        ("<input name=n readonly onfocus=unlock()>$P", "n=%E9&p=P"),
        (
            "<label>Realm <input name=a></label><label>Benutzername <input name=b></label>$P",
            "a=&b=%E9&p=P",
        ),
        ("<b id=l>E-mail</b><input name=a><input name=b aria-labelledby=l>$P", "a=&b=%E9&p=P"),
        ("<input name=a value=CORP><input name=b>$P", "a=CORP&b=%E9&p=P"),
        ("<input name=empCode>$P", "empCode=%E9&p=P"),
        ("$P<input name=code>", "p=P&code="),
        ("<input name=username><input name=email>$P", "username=%E9&email=&p=P"),
        ("$U<label>Mail server <input name=s value=x></label>$P", "u=%E9&s=x&p=P"),
        ("<table><td>Domain<td><input name=a><td>User<td><input name=b></table>$P", "a=&b=%E9&p=P"),
        ("<input name=a readonly onfocus=unlock()><input name=b>$P", "a=%E9&b=&p=P"),
        ("<input name=a><p class='d-none d-md-block'>$U</p>$P", "a=&u=%E9&p=P"),
        ("<input name=txtSearch><div hidden><input name=n>$P</div>", "txtSearch=&n=%E9&p=P"),
        ("<div hidden><input name=user></div>$P<script></script>", "user=%E9&p=P"),
        ("<fieldset disabled>$U$P</fieldset><script></script>", "u=%E9&p=P"),
        ("<label>Passcode $P</label><input type=password name=otp>", "p=P&otp="),
        ("<p style=max-height:0><input type=password name=a></p>$P", "a=&p=P"),
        (
            "<style>@media screen { /* bots */ form .a { display: none } }</style>\
             <p class=a><input name=email></p><input name=n>$P",
            "email=&n=%E9&p=P",
        ),
    ] {
        let controls = controls.replace("$U", "<input name=u>");
        let page =
            format!("<form action=/>{}", controls.replace("$P", "<input type=password name=p>"));
        assert_eq!(submitted(&page), format!("/ {expected}"), "{page}");
    }
}

#[test]
fn the_default_button_is_pressed_unless_it_is_plainly_for_something_else() {
    for (captions, expected) in [
        (["Continue", "Sign in with SSO"], 0),
        (["Dalej", "Sign in with Acme"], 0),
        (["Continue", "Log in"], 0),
        (["Dalej", "Pomoc"], 0),
        (["Sign in with a passkey", "Dalej"], 1),
        (["Cancel", "Dalej"], 1),
        (["Deutsch", "Log in"], 1),
        (["Sign in with Acme", "Log in"], 1),
        (["Sign in with LDAP", "Use a certificate"], 0),
        (["Let me in", "Send me a link"], 0),
        (["Absenden", "Anmelden mit Shibboleth"], 0),
        (["Log in to the Help Desk", "Continue"], 0),
        (["Login help", "Dalej"], 1),
    ] {
        let [first, second] = captions;
        let page = format!(
            "<form action=/><input type=password name=p>\
             <button name=b value=0>{first}</button><button name=b value=1>{second}</button>"
        );
        assert_eq!(submitted(page), format!("/ p=P&b={expected}"), "{captions:?}");
    }
}

#[test]
fn the_first_of_two_pages_does_not_get_the_password_in_its_field_for_autofill() {
    for rest in [
        "<input type=password class=hide tabindex=-1><button>Log in</button>",
        "<div hidden><input type=password name=p></div><button>Next</button>",
    ] {
        let page = outline(format!("<script></script><form id=login><input name=user>{rest}"));
        assert!(page.login_form.is_none(), "{rest}");
        assert!(page.user_form.is_some(), "{rest}");
    }
}

#[test]
fn a_form_in_noscript_counts_only_if_the_page_has_no_other() {
    let fallback = "<noscript><form action=/plain><input type=password name=p></form></noscript>";
    assert_eq!(submitted(fallback), "/plain p=P");
    let both = format!("{fallback}<form action=/rich><input type=password name=p>");
    assert_eq!(submitted(both), "/rich p=P");
}

#[test]
fn a_dialogs_form_is_sent_nowhere() {
    let form = outline("<form method=DIALOG action=/in><input type=password name=p>").login_form;
    assert_eq!(form.unwrap().target(), None);
}

#[test]
fn a_page_that_offers_a_logout_asks_for_no_login() {
    let page = "<a href=/login>Sign in</a><form><input type=password name=p></form>";
    assert!(outline(page).login_form.is_some());
    assert_eq!(outline(page).entrances.len(), 1);
    let inside = outline(format!("{page}<a href='/?do=logout'>Bye</a>"));
    assert!(inside.login_form.is_none());
    assert!(inside.entrances.is_empty());
    for (link, expected) in [
        ("<button onclick=bye()>Log out</button>", true),
        ("<a href=/x>Cerrar sesión</a>", true),
        ("<a href=/logout hidden>Log out</a>", false),
        ("<ul hidden><a href=/logout>Log out</a></ul>", true),
        (
            "<ul hidden><a href=/logout>Log out</a></ul>\
             <form><input name=u><input type=password name=p><button>Log in</button>",
            false,
        ),
        ("<a href=/x>Newsletter abmelden</a>", false),
    ] {
        assert_eq!(outline(link).offers_logout, expected, "{link}");
    }
}

#[test]
fn a_page_may_go_on_by_itself() {
    for (page, expected) in [
        ("<meta http-equiv=Refresh content=\"0; URL='next'\">", Some("/dir/next")),
        ("<meta http-equiv=refresh content='0 url=/next'>", Some("/next")),
        ("<meta http-equiv=refresh content='.5,/next'>", Some("/next")),
        ("<meta http-equiv=refresh content='0;url=//b.test/'><a href=/login>Log in</a>", None),
        ("<meta http-equiv=refresh content='5;url=?t=2'><a href=/logout>Log out</a>", None),
        ("<meta http-equiv=refresh content='0url=/next'>", None),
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
        (format!("<p><b class={long_name}>{}", "<p>x".repeat(1000)), Some(Limit::Nodes)),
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
        (format!("<div hidden>{}</div>", form("/a", "Log in")) + &form("/b", "Go"), Some("/b")),
        (form("/a", "Einloggen") + &form("/b", "Neu anmelden"), Some("/a")),
        ("<a href=/login>Sign in</a><h2>Sign up</h2>".to_string() + &form("/a", "Go"), None),
        (form("/a?do=nuovo", "Go") + &form("/a?do=entra", "Go"), None),
        (form("/a", "Dalej") + &form("/b", "Wejdź"), None),
    ] {
        let outline = outline(&page);
        let chosen = if outline.rival_form.is_none() { outline.login_form } else { None };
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
