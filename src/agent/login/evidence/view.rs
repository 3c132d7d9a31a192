//! What one visitor gets when asking for the rule's check.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::form_id::FormId;
use super::signature::{
    Signature, digest, digests, looks_random, path_without_parameters, place_of,
};
use crate::agent::page::{Demand, Onward, Outline, is_about_hold, is_about_login};

const MAX_FORMS: usize = 8;
/// How many characters a marker may have.
const MAX_MARKER: usize = 100;

/// The responses from the check's URL to wherever they led.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct View {
    /// Each response, in order. There is at least one.
    pub responses: Vec<Signature>,
    /// Where each of `responses` led. The last one has an entry only if it was not followed.
    pub route: Vec<Hop>,
    pub end: End,
    /// The last response's page.
    pub page: PageView,
}

/// A URL that a response or a link leads to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hop {
    /// A digest of its origin, its path, and the plain words in its query.
    pub id: u32,
    /// A digest of its origin and its path alone.
    pub place: u32,
    /// A piece of the URL by which a link or a redirect to it can be spotted.
    pub marker: String,
    /// True if its path has a word such as `login`.
    pub is_named_login: bool,
    /// True if its path or query has a word such as `verify` or `locked`.
    pub is_named_hold: bool,
}

/// Why a view ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum End {
    /// The response meets the check's `success`.
    Success,
    /// The response is a refusal by the rule, or leads where only strangers are sent.
    Refused,
    /// The response leads to another origin. The digest is of that origin.
    Elsewhere(u32),
    /// The response has this status, which is neither a success nor a redirect.
    Status(u16),
    /// The response is a page with a 2xx status.
    Page,
}

/// What is remembered of the page that a view ends on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PageView {
    /// The forms that could start a login, the likeliest first.
    pub forms: Vec<FormId>,
    /// The links and buttons that look like ways to a login.
    pub entrances: Vec<Hop>,
    /// How surely the page demands something more of a login, such as a code.
    pub demand: Demand,
    pub offers_logout: bool,
    /// A digest of each word on the page.
    pub words: BTreeSet<u32>,
    pub size: usize,
}

impl View {
    /// True if the view shows, by itself, any sign that the visitor must log in.
    pub(crate) fn looks_refused(&self) -> bool {
        match self.end {
            End::Success => false,
            End::Refused | End::Elsewhere(_) => true,
            End::Status(status) => is_refusing_status(status),
            End::Page => {
                !self.page.forms.is_empty()
                    || !self.page.entrances.is_empty()
                    || self.ends_at_named_login()
            }
        }
    }

    /// True if the last redirect led to a URL named like a login, whose page offers no logout.
    pub(super) fn ends_at_named_login(&self) -> bool {
        !self.page.offers_logout && self.route.last().is_some_and(|hop| hop.is_named_login)
    }

    /// True if the last redirect led to a URL named like a second factor or a lock screen, whose
    /// page offers no logout.
    pub(super) fn ends_at_named_hold(&self) -> bool {
        !self.page.offers_logout && self.route.last().is_some_and(|hop| hop.is_named_hold)
    }

    /// True if the last redirects of both views lead to the same page, or neither has any.
    pub(super) fn ends_where(&self, other: &Self) -> bool {
        self.route.last().map(|hop| hop.id) == other.route.last().map(|hop| hop.id)
    }
}

impl Hop {
    pub(crate) fn to(url: &Url) -> Self {
        let place = place_of(url);
        let place_text = place.to_string();
        let values: Vec<_> = url.query_pairs().map(|(_, value)| value).collect();
        let mut parts = vec![place_text.as_str()];
        // On a site of one script, a word in the query is what tells the login from other pages.
        for value in &values {
            if is_steady_word(value) {
                parts.push(value);
            }
        }
        Self {
            id: digest(&parts),
            place,
            marker: marker_of(url),
            is_named_login: is_about_login(url.path()),
            is_named_hold: is_about_hold(&url[Position::BeforePath..]),
        }
    }

    /// True if both hops lead to the same page, though other words in their queries may differ.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.place == other.place && self.marker == other.marker
    }
}

impl PageView {
    pub(crate) fn of(outline: &Outline, size: usize) -> Self {
        let mut forms: Vec<FormId> = Vec::new();
        let candidates = outline.first_form().into_iter().chain(&outline.password_forms);
        for form in candidates.take(MAX_FORMS) {
            let id = FormId::of(form);
            if !forms.contains(&id) {
                forms.push(id);
            }
        }
        Self {
            forms,
            entrances: outline.entrances.iter().filter_map(Onward::url).map(Hop::to).collect(),
            demand: outline.demand,
            offers_logout: outline.offers_logout,
            words: digests(&outline.words),
            size,
        }
    }

    /// True if at least half of the words of the two pages are common to both.
    pub(super) fn resembles(&self, other: &Self) -> bool {
        2 * self.words.intersection(&other.words).count() >= self.words.union(&other.words).count()
    }
}

/// True if `status` can mean that there is no session. 419 and 440 are what Laravel and IIS send
/// for one that has expired.
pub(crate) fn is_refusing_status(status: u16) -> bool {
    matches!(status, 401 | 403 | 419 | 440)
}

/// Returns a short piece of `url` that we can search pages and redirects for, to spot a link to it.
///
/// That is a part named like a login, else the path's last steady segment, else a word in the
/// query.
pub(crate) fn marker_of(url: &Url) -> String {
    let path = path_without_parameters(url);
    let query_parts = url.query().unwrap_or_default().split(['&', '=', ':']);
    let mut parts = path.split('/').chain(query_parts.clone());
    let login_word = parts.find(|part| is_about_login(part) && !part.contains('%'));
    let segment = path.rsplit('/').find(|segment| {
        !segment.is_empty() && !segment.starts_with("index.") && !looks_random(segment)
    });
    let query_word = query_parts.skip(1).find(|part| is_steady_word(part));
    let marker = login_word.or(segment).or(query_word).unwrap_or("/");
    marker.chars().take(MAX_MARKER).collect()
}

/// True if `text` is a plain word, which is likely to be the same in the next response.
fn is_steady_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(char::is_alphabetic) && !looks_random(text)
}
