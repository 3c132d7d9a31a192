//! Tables of responses, each with what it must be taken for.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, StatusCode};
use url::Url;

use super::*;
use crate::agent::page::{Onward, RequestedBy, ResponseView, outline_of};
use crate::agent::request::OutboundRequest;
use crate::cookie::Timestamp;

const FORM: &str = "200\n\nSign in <form method=post action=/login><input name=user>\
    <input type=password name=password><button>Go</button></form>";
const PRIVATE: &str = "200\n\nYour notes, Alice";
const DELETE: &str = "200\n\nKonto <form method=post action=/usun>\
    <input type=password name=password><button>Usuń</button></form>";

fn url(target: &str) -> Url {
    format!("http://a.test{target}").parse().unwrap()
}

/// Reads `text`, which is a status, any headers, and after an empty line the body.
fn suspicion(target: &str, text: &str) -> Suspicion {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let mut lines = head.lines();
    let status: StatusCode = lines.next().unwrap().parse().unwrap();
    let fields = lines.map(|line| line.split_once(": ").unwrap());
    let headers: HeaderMap = fields
        .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
        .collect();
    let response = ResponseView {
        request: &OutboundRequest::to(&url(target), Method::GET).unwrap(),
        status,
        headers: &headers,
        body: body.to_owned().into(),
        requested_by: RequestedBy::Login,
    };
    let outline = Arc::new(outline_of(body, &url(target)));
    Suspicion {
        sign: if status == 401 { Sign::Unauthorized } else { Sign::Appearance },
        signature: Signature::of(&response, &outline, Timestamp::from_unix_millis(1 << 40)),
        leads_to: response.redirect().or(outline.onward.as_ref().and_then(Onward::url).cloned()),
        outline,
    }
}

/// Returns the view of a check of `/home` that gets these responses in turn.
fn view(responses: &[&str]) -> View {
    let mut target = "/home".to_string();
    let mut view = View {
        responses: Vec::new(),
        route: Vec::new(),
        end: End::Page,
        page: PageView::default(),
    };
    for text in responses {
        let Suspicion { signature, outline, leads_to, .. } = suspicion(&target, text);
        view.end = if signature.status == 200 { End::Page } else { End::Status(signature.status) };
        view.page = PageView::of(&outline, text.len());
        view.responses.push(signature);
        if let Some(next) = leads_to {
            view.route.push(Hop::to(&next));
            target = next[url::Position::BeforePath..].into();
        }
    }
    view
}

/// Returns what is known of a site whose check gives a stranger and a member these responses.
fn knowing(stranger: &[&str], member: Option<&[&str]>) -> Knowledge {
    let mut knowledge = Knowledge::default();
    knowledge.learn_stranger(view(stranger));
    if let Some(member) = member {
        knowledge.learn_member(&view(member));
    }
    knowledge
}

/// Returns what `response` to a request for `target` shows, at a site that gives a stranger
/// `refusal`.
pub(in crate::agent::login) fn evidence_of(
    target: &str,
    response: &str,
    refusal: &str,
) -> RefusalEvidence {
    let leads_on = suspicion("/home", refusal).leads_to.is_some();
    let stranger = if leads_on { &[refusal, FORM][..] } else { &[refusal] };
    weigh(&suspicion(target, response), &knowing(stranger, Some(&[PRIVATE])), None)
}

#[test]
fn a_redirect_shows_that_a_write_did_not_run_only_if_it_is_the_strangers() {
    use RefusalEvidence::{NotRun, Ordinary, Refusal};
    let to = |rest: &str| format!("302\nLocation: {rest}");
    for (refusal, response, expected) in [
        ("/login", to("/login"), NotRun),
        ("/login?next=/home", to("/login?next=/orders"), NotRun),
        ("/login?next=http://a.test/home", to("/login?next=http://a.test/orders"), NotRun),
        ("/login?/home", to("/login?/orders"), NotRun),
        ("/wejdz?state=a1b2:/home", to("/wejdz?state=c3d4:/orders"), NotRun),
        ("/login\nSet-Cookie: to=%2Fhome", to("/login\nSet-Cookie: to=%2Forders"), NotRun),
        ("/login?next=/home", to("/login?next=/orders\nSet-Cookie: sid=; Max-Age=0"), NotRun),
        ("/login?next=/home", "303\nLocation: /login?next=/orders".into(), NotRun),
        ("/login?t=1700000000", to("/login?t=1700000009"), NotRun),
        // These are /home, /orders and /orders/17 in Base64.
        ("/login?return=L2hvbWU=", to("/login?return=L29yZGVycw=="), NotRun),
        ("/login?return=L2hvbWU=", to("/login?return=L29yZGVycy8xNw=="), Refusal),
        ("/login?next=/home", to("/login?next=orders"), Refusal),
        ("/login?msg=1", to("/login?msg=7"), Refusal),
        ("/login", to("/login#/orders/17"), Refusal),
        ("/login?next=/home", to("/login?next=/orders/17"), Refusal),
        ("/login?next=/home", to("/login?next=/orders%3Fid%3D17"), Refusal),
        ("/login?next=/home", to("/login?next=/home"), Refusal),
        ("/login?next=/home", to("/login"), Refusal),
        ("/login", to("/login?done"), Refusal),
        ("/login", "303\nLocation: /login".into(), Refusal),
        ("/login", to("/login\nSet-Cookie: flash=sent"), Refusal),
        ("/login\nSet-Cookie: flash=who", to("/login\nSet-Cookie: flash=sent"), Refusal),
        ("/login", to("/login\nSet-Cookie: sid=; Max-Age=0"), Refusal),
        ("/login", to("/orders/17"), Ordinary),
    ] {
        assert_eq!(
            evidence_of("/orders", &response, &to(refusal)),
            expected,
            "{refusal} {response}"
        );
    }
}

#[test]
fn a_page_shows_that_a_write_did_not_run_only_if_it_is_the_strangers() {
    let thanks = FORM.replace("Sign in", "Thank you. Sign in");
    let link = "200\n\nYou must <a href=/login>log in</a>";
    let alert = |text| format!("200\n\n<script>alert('{text}'); location.href = '/login'</script>");
    for (refusal, response, expected) in [
        (FORM, FORM, RefusalEvidence::NotRun),
        (&alert("Who?"), &alert("Who?"), RefusalEvidence::NotRun),
        (&alert("Who?"), &alert("Saved"), RefusalEvidence::Refusal),
        (link, link, RefusalEvidence::NotRun),
        (FORM, &thanks, RefusalEvidence::Refusal),
        ("302\nLocation: /login", FORM, RefusalEvidence::Refusal),
        ("200\n\nBrak dostępu", "200\n\nBrak dostępu", RefusalEvidence::Refusal),
        (link, "200\n\nSaved. <a href=/login>Log in</a>", RefusalEvidence::Hint),
        (FORM, DELETE, RefusalEvidence::Hint),
        (FORM, PRIVATE, RefusalEvidence::Ordinary),
    ] {
        assert_eq!(evidence_of("/orders", response, refusal), expected, "{refusal} {response}");
    }
}

#[test]
fn a_redirect_that_a_session_gets_too_is_no_refusal() {
    let onward = "302\nLocation: /dashboard";
    let knowledge = knowing(&[onward, "302\nLocation: /wejdz", FORM], Some(&[onward, PRIVATE]));
    assert_eq!(weigh(&suspicion("/orders", onward), &knowledge, None), RefusalEvidence::Ordinary);
    let refusal = suspicion("/orders", "302\nLocation: /wejdz");
    assert_eq!(weigh(&refusal, &knowledge, None), RefusalEvidence::NotRun);
}

#[test]
fn a_rules_redirect_that_names_a_new_page_may_have_run() {
    for (location, expected) in [
        ("/login?next=/orders", RefusalEvidence::NotRun),
        ("/login?next=/orders/17", RefusalEvidence::Refusal),
        ("/login?next=http://a.test/orders/17", RefusalEvidence::Refusal),
    ] {
        let seen = suspicion("/orders", &format!("302\nLocation: {location}"));
        let declared = Suspicion { sign: Sign::Declared, ..seen };
        assert_eq!(weigh(&declared, &Knowledge::default(), None), expected, "{location}");
    }
}

#[test]
fn a_session_is_good_if_it_gets_what_a_stranger_does_not() {
    use Standing::{Alive, Ended, Indistinct, Unknown};
    let away = "302\nLocation: /wejdz";
    let expired = FORM.replace("Sign in", "Your session has expired");
    let key = |button| {
        format!("200\n\n{button}<form method=post><input type=password name=p><button>{button}")
    };
    let (router_login, wifi_key) = (key("OK"), key("Save"));
    let code = "200\n\n<form method=post><input name=kod></form>";
    let table: [(&[&str], &[&str], Standing); 13] = [
        (&[away, FORM], &[PRIVATE], Alive),
        (&[away, FORM], &[DELETE], Alive),
        (&[FORM], &[DELETE], Alive),
        (&[&router_login], &[&wifi_key], Alive),
        (&["401"], &[PRIVATE], Alive),
        (&["200\n\nBrak dostępu"], &[PRIVATE], Alive),
        (&[away, FORM], &[away, FORM], Ended),
        (&[away, FORM], &[&expired], Ended),
        (&[away, FORM], &["302\nLocation: /drugi", code], Ended),
        (&["401"], &["403"], Ended),
        (&[PRIVATE], &[PRIVATE], Indistinct),
        (&["404"], &["404"], Indistinct),
        (&[away, FORM], &["404"], Unknown),
    ];
    for (stranger, session, expected) in table {
        let standing = knowing(stranger, None).standing(&view(session), Moment::AfterLogin);
        assert_eq!(standing, expected, "{stranger:?} {session:?}");
    }
}

#[test]
fn a_form_that_was_seen_inside_never_becomes_a_login_form() {
    let mut knowledge = knowing(&[FORM], Some(&[DELETE]));
    // This is what a device does that knows its sessions by address.
    knowledge.learn_stranger(view(&[DELETE]));
    assert!(!knowledge.login_forms().contains(&view(&[DELETE]).page.forms[0]));
    assert_eq!(knowledge.standing(&view(&[DELETE]), Moment::BeforeLogin), Standing::Indistinct);
}

#[test]
fn a_clients_own_login_is_known_by_its_form_or_its_path() {
    let knowledge = knowing(&[&FORM.replace("/login", "/index.php")], None);
    for (target, body, expected) in [
        ("/index.php", "user=bob&password=x", true),
        ("/api/login", r#"{"name": "bob", "password": "x"}"#, true),
        ("/api/session", r#"{"name": "bob", "password": "x"}"#, true),
        ("/index.php?page=save", "item=1", false),
        ("/index.php", "password=new", false),
        ("/users", "user=bob&password=x", false),
    ] {
        let refusal = suspicion(target, "401");
        let is_own = is_own_login(&url(target), body.as_bytes(), &refusal, &knowledge);
        assert_eq!(is_own, expected, "{target} {body}");
    }
}

#[test]
fn a_session_that_is_held_back_is_not_logged_in() {
    use Standing::{Alive, Ended};
    let form = |fields: &str| format!("<form method=post>{fields}<button>OK</button></form>");
    let code = form("<input name=code>");
    let logout = "<a href=/logout>Log out</a>";
    for (place, page, expected) in [
        ("/x", format!("{code}{}", form("")), Ended),
        ("/x", format!("{code}{logout}"), Ended),
        ("", code.clone(), Ended),
        ("", format!("{}{logout}", form("<input name=otp>")), Ended),
        ("", form(&"<input name=d maxlength=1>".repeat(6)), Ended),
        ("/x", form("<input type=password name=a><input type=password name=b>"), Ended),
        ("/two-factor", "Approve this on your phone".into(), Ended),
        ("", format!("{code}{logout}"), Alive),
        ("", form("<input type=password name=a><input type=password name=b>"), Alive),
        ("/x", code.replace("post", "get"), Alive),
        ("/x", format!("{}<a href=/salir>Salir</a>", form("<input name=titulo>")), Alive),
        ("/sso/portal", logout.into(), Alive),
    ] {
        let (redirect, text) = (format!("302\nLocation: {place}"), format!("200\n\n{page}"));
        let session = if place.is_empty() { view(&[&text]) } else { view(&[&redirect, &text]) };
        let knowledge = knowing(&["302\nLocation: /login", FORM], None);
        assert_eq!(knowledge.standing(&session, Moment::AfterLogin), expected, "{place} {page}");
    }
}

#[test]
fn a_refusal_that_has_changed_a_little_is_still_a_refusal() {
    let with_captcha = FORM.replace("<button", "<input name=answer><button");
    let link = |query| format!("200\n\nMembers only <a href=/login?try={query}>Log in</a>");
    let table: [(&[&str], &str); 3] = [
        (&[FORM], &with_captcha),
        (&[&link("first")], &link("again")),
        (&["302\nLocation: /login", FORM], "200\n\nExpired. <a href=/login>Log in again</a>"),
    ];
    for (stranger, page) in table {
        let knowledge = knowing(stranger, Some(&[PRIVATE]));
        let standing = knowledge.standing(&view(&[page]), Moment::AfterLogin);
        assert_eq!(standing, Standing::Ended, "{page}");
    }
}

#[test]
fn a_form_that_was_seen_inside_is_known_again_when_its_details_change() {
    let wifi = |folder, mode| {
        format!(
            "200\n\n<form method=post action=/{folder}/wifi><input type=hidden name=m value={mode}>\
             <input type=password name=key><button>Apply</button></form>"
        )
    };
    let knowledge = knowing(&[FORM], Some(&[&wifi(1001, "auto")]));
    for page in [wifi(1001, "manual"), wifi(1002, "auto")] {
        assert!(knowledge.is_member_form(&view(&[&page]).page.forms[0]), "{page}");
    }
}

#[test]
fn a_page_that_the_write_may_have_changed_is_no_proof_that_it_did_not_run() {
    let signed = FORM.replace("Sign in", "Lovely place. Sign in");
    for (page, body, known_before, expected) in [
        (&*signed, "text=Lovely+place", Knowledge::default(), true),
        (&*signed, "entry=7", knowing(&[FORM], None), true),
        (FORM, "text=Lovely+place", Knowledge::default(), false),
        (FORM, "text=Sign+in", knowing(&[FORM], None), false),
    ] {
        let response = suspicion("/home", page);
        let may_have_run = may_show_the_write(&response, body.as_bytes(), &known_before);
        assert_eq!(may_have_run, expected, "{page} {body}");
    }
}
