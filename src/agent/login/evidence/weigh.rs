//! What a client's response shows by itself: whether it is a refusal, and whether the request ran.

use std::sync::Arc;

use memchr::memmem;
use url::{Url, form_urlencoded};

use super::form_id::FormId;
use super::knowledge::Knowledge;
use super::signature::{Signature, WayBack, place_of};
use super::view::{Hop, View};
use crate::agent::page::{
    Numbers, Outline, Prompt, is_about_login, is_about_password, stable_words,
};

/// A shorter value of a write could be on the page by chance.
const MIN_ECHO: usize = 4;

/// A response to a client that may be a refusal.
pub(crate) struct Suspicion {
    pub sign: Sign,
    pub signature: Signature,
    pub outline: Arc<Outline>,
    /// Where the response leads, by a redirect or by itself.
    pub leads_to: Option<Url>,
}

/// Why a response is suspected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sign {
    /// The response meets a condition in the rule's `refused`.
    Declared,
    /// The response is a 401.
    Unauthorized,
    /// The response is a 401 to a request that carried the password, by Basic or Digest.
    PasswordRefused {
        /// True if the origin says that only Digest's nonce was at fault.
        is_stale: bool,
    },
    /// The response is a 403, a 419 or a 440.
    Forbidden,
    /// The response is a redirect or a page that may ask for the login.
    Appearance,
}

/// How much a suspected response shows, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RefusalEvidence {
    /// The response has no sign of a refusal. It was suspected only because the jar is new to us.
    Ordinary,
    /// The response has a link to the login, or some form with a password field, as many good pages
    /// do.
    Hint,
    /// The response asks for the login, but the origin may have carried the request out first.
    Refusal,
    /// The response shows that the origin did not carry the request out.
    NotRun,
}

/// Weighs a suspicion against what is known of the site. `dead_session` is the check's view of the
/// session that the request carried, if the check has found that session ended.
pub(crate) fn weigh(
    suspicion: &Suspicion,
    knowledge: &Knowledge,
    dead_session: Option<&View>,
) -> RefusalEvidence {
    let Suspicion { sign, signature, outline, leads_to } = suspicion;
    let views = knowledge.stranger().into_iter().chain(dead_session);
    let refusals: Vec<&Signature> = views.filter_map(|view| knowledge.refusal_in(view)).collect();
    if refusals.iter().any(|refusal| signature.matches(refusal)) {
        return RefusalEvidence::NotRun;
    }
    if *sign != Sign::Appearance {
        // A rule can say that a redirect to the login is a refusal. But one that asks to come back
        // to another page, such as /orders/17, has most likely just created that page.
        let may_have_run = signature.is_redirect() && signature.way_back() == WayBack::Elsewhere;
        return if may_have_run { RefusalEvidence::Refusal } else { RefusalEvidence::NotRun };
    }

    if let Some(url) = leads_to {
        let place = place_of(url);
        let dead_sessions_end = dead_session.and_then(|view| view.route.last());
        let leads_to_login = is_about_login(url.path())
            || knowledge.is_only_for_strangers(&Hop::to(url))
            || refusals.iter().any(|refusal| refusal.leads_to(place))
            || dead_sessions_end.is_some_and(|hop| hop.place == place)
            || leads_where_page_does(suspicion, knowledge);
        if leads_to_login {
            return RefusalEvidence::Refusal;
        }
    }
    if let Some(form) = outline.first_form() {
        let id = FormId::of(form);
        let is_login = match knowledge.login_forms() {
            [] => form.is_named_login(),
            known => known.iter().any(|login| login.has_shape_of(&id)),
        };
        return if is_login { RefusalEvidence::Refusal } else { RefusalEvidence::Hint };
    }
    let is_strangers_page = knowledge.has_seen_member()
        && !signature.is_redirect()
        && refusals
            .iter()
            .any(|refusal| !refusal.is_redirect() && signature.says_the_same_as(refusal));
    if is_strangers_page {
        RefusalEvidence::Refusal
    } else if outline.prompt() == Some(Prompt::Link) {
        RefusalEvidence::Hint
    } else {
        RefusalEvidence::Ordinary
    }
}

/// True if a stranger who asks for `page` is sent where this response to another URL leads. Two
/// different pages do not move to one place, so that place is a login, even if it has no form.
fn leads_where_page_does(suspicion: &Suspicion, knowledge: &Knowledge) -> bool {
    let (Some(stranger), Some(url)) = (knowledge.stranger(), &suspicion.leads_to) else {
        return false;
    };
    !knowledge.has_seen_member()
        && !stranger.looks_refused()
        && stranger.route.last().is_some_and(|hop| hop.id == Hop::to(url).id)
        && stranger
            .responses
            .iter()
            .all(|seen| seen.request_place != suspicion.signature.request_place)
}

/// True if a page that equals a stranger's may do so because the write has changed both, as an
/// entry in a guestbook does. `known_before` is what we knew of the site before the write.
pub(crate) fn may_show_the_write(
    suspicion: &Suspicion,
    body: &[u8],
    known_before: &Knowledge,
) -> bool {
    let Suspicion { sign, signature, outline, .. } = suspicion;
    if *sign != Sign::Appearance || signature.destination.is_some() {
        return false;
    }
    // If we saw the site's refusal before the write, any change in its words may be the write's.
    if let Some(view) = known_before.stranger().filter(|view| view.looks_refused())
        && let Some(earlier) = known_before.refusal_in(view)
        && earlier.destination.is_none()
    {
        return !signature.says_the_same_as(earlier);
    }
    // With nothing to compare, the page must not repeat any value that the write sent.
    form_urlencoded::parse(body).any(|(_, value)| {
        let words: Vec<_> = stable_words(&value, Numbers::Skip).collect();
        words.concat().len() >= MIN_ECHO && words.iter().all(|word| outline.words.contains(word))
    })
}

/// True if a client's request to `url` with `body` submits a login form with credentials of its
/// own. Its refusal then says nothing of our session, and a replay would send its password twice.
pub(crate) fn is_own_login(
    url: &Url,
    body: &[u8],
    suspicion: &Suspicion,
    knowledge: &Knowledge,
) -> bool {
    let query = url.query().unwrap_or_default().as_bytes();
    let fields = form_urlencoded::parse(query).chain(form_urlencoded::parse(body));
    let names: Vec<_> = fields.map(|(name, _)| name).collect();
    // JSON and multipart both put a field's name in quotes.
    let has_field = |name: &str| {
        names.iter().any(|given| given == name)
            || memmem::find(body, format!("\"{name}\"").as_bytes()).is_some()
    };

    // A wrong password often gets the form back, which may be the first that we see of it.
    let shown_again = suspicion.outline.login_form.as_deref().map(FormId::of);
    for form in knowledge.login_forms().iter().chain(&shown_again) {
        if form.action == place_of(url)
            && !form.names.is_empty()
            && form.names.iter().all(|name| has_field(name))
        {
            return true;
        }
    }
    // An API has no form, so its login is known by its path and a password in the body.
    let Some(last_segment) = url.path().rsplit('/').find(|segment| !segment.is_empty()) else {
        return false;
    };
    let is_login_path = is_about_login(last_segment)
        || ["session", "sessions", "auth", "token"].contains(&last_segment);
    is_login_path && is_about_password(&String::from_utf8_lossy(body))
}
