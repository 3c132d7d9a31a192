//! Adding a cookie and changing one. The engine judges both.

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Deserializer, Serialize};

use super::cookies::id_of;
use super::explain::{ExplainRequest, header_value};
use crate::admin::error::ApiError;
use crate::admin::input::parse_same_site;
use crate::admin::state::Admin;
use crate::cookie::{
    Cookie, Jar, Pair, Precedence, SameSite, Timestamp, exceeds_max_lifetime, remark_on_cut_expiry,
    starts_with_ignore_case,
};
use crate::formats;
use crate::observe::VerdictView;
use crate::rules::Policy;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct NewCookie {
    url: String,
    line: String,
}

/// What to change in a cookie. A field that is absent stays as it is.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Changes {
    value: Option<String>,
    /// The new expiry. JSON's `null`, which is `Some(None)` here, makes a session cookie.
    #[serde(default, deserialize_with = "present")]
    expires: Option<Option<String>>,
    secure: Option<bool>,
    http_only: Option<bool>,
    same_site: Option<String>,
}

/// `Changes` whose values have been parsed.
struct ParsedChanges {
    value: Option<String>,
    expiry: ExpiryChange,
    secure: Option<bool>,
    http_only: Option<bool>,
    same_site: Option<SameSite>,
}

enum ExpiryChange {
    Unchanged,
    EndOfSession,
    At(Timestamp),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct VerdictList {
    pub verdicts: Vec<VerdictView>,
    /// Sentences on how the stored cookie differs from what was asked for.
    #[serde(default)]
    pub remarks: Vec<String>,
}

pub(in crate::admin) async fn set(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Json(NewCookie { url, line }): Json<NewCookie>,
) -> Result<Json<VerdictList>, ApiError> {
    if starts_with_ignore_case(line.trim_start().as_bytes(), "cookie:") {
        let advice = "that is a Cookie header, and not a Set-Cookie line. Give it to `jarkeeper import --url URL -`, or to the page's Import";
        return Err(ApiError::BadInput(advice.into()));
    }
    let question = ExplainRequest { url, ..ExplainRequest::default() };
    let (context, _) = question.cookie_context(&admin.policy.get())?;
    let list = admin
        .change(&jar.parse()?, move |jar, _, now| {
            let line = header_value(line.as_bytes());
            let stored = context.store(jar, line, None, now);
            let verdicts = context.verdicts(line, &stored);
            VerdictList { verdicts, remarks: context.remarks(line, now) }
        })
        .await?;
    publish(&admin, &jar, &list.verdicts);
    Ok(Json(list))
}

pub(in crate::admin) async fn edit(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
    Json(changes): Json<Changes>,
) -> Result<Json<VerdictList>, ApiError> {
    let changes = changes.parse()?;
    let list = admin
        .change(&jar.parse()?, move |jar, policy, now| edit_cookie(jar, &id, &changes, policy, now))
        .await?
        .ok_or(ApiError::NoSuchCookie)?;
    publish(&admin, &jar, &list.verdicts);
    Ok(Json(list))
}

/// Offers the jar a changed copy of the cookie with this `id`. Returns `None` if it has no such cookie.
fn edit_cookie(
    jar: &mut Jar,
    id: &str,
    changes: &ParsedChanges,
    policy: &Policy,
    now: Timestamp,
) -> Option<VerdictList> {
    let mut cookie = jar.iter().find(|cookie| id_of(cookie) == id)?.clone();
    changes.apply(&mut cookie);
    cookie.updated = now;
    let access = policy.direct_access(cookie.domain(), now);
    let receipt = jar.adopt(&cookie, Precedence::Offered, &access, &policy.rules);
    let verdicts = VerdictView::all(cookie.name(), cookie.domain(), &receipt);
    let mut remarks = Vec::new();
    if exceeds_max_lifetime(cookie.expires, now, &policy.rules) {
        remarks.push(remark_on_cut_expiry(&policy.rules));
    }
    Some(VerdictList { verdicts, remarks })
}

fn publish(admin: &Admin, jar: &str, verdicts: &[VerdictView]) {
    for VerdictView { outcome, name, domain, .. } in verdicts {
        admin.events.publish_change(Some(jar), "set", format!("{outcome} {name} of {domain}"));
    }
}

impl Changes {
    fn parse(self) -> Result<ParsedChanges, ApiError> {
        let Self { value, expires, secure, http_only, same_site } = self;
        let expiry = match expires {
            None => ExpiryChange::Unchanged,
            Some(None) => ExpiryChange::EndOfSession,
            Some(Some(text)) => match formats::parse_time(&text) {
                Some(time) => ExpiryChange::At(time),
                None => return Err(ApiError::bad_input("expires is not an RFC 3339 time")),
            },
        };
        let same_site = match same_site {
            None => None,
            Some(text) => {
                let problem = ApiError::bad_input("same_site is not Strict, Lax, None or Default");
                Some(parse_same_site(&text).ok_or(problem)?)
            }
        };
        Ok(ParsedChanges { value, expiry, secure, http_only, same_site })
    }
}

impl ParsedChanges {
    fn apply(&self, cookie: &mut Cookie) {
        if let Some(value) = &self.value {
            cookie.pair = Pair::new(cookie.name(), value.as_bytes());
        }
        match self.expiry {
            ExpiryChange::Unchanged => {}
            ExpiryChange::EndOfSession => cookie.set_expiry(None),
            ExpiryChange::At(time) => cookie.set_expiry(Some(time)),
        }
        cookie.secure = self.secure.unwrap_or(cookie.secure);
        cookie.http_only = self.http_only.unwrap_or(cookie.http_only);
        cookie.same_site = self.same_site.unwrap_or(cookie.same_site);
    }
}

/// Wraps a field that is present in `Some`, so that `null` differs from an absent field.
fn present<'de, D: Deserializer<'de>>(source: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(source).map(Some)
}
