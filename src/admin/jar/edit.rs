//! Adding a cookie and changing one. The engine judges both.

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Deserializer, Serialize};

use super::cookies::id_of;
use super::explain::{Question, header_value};
use crate::admin::error::ApiError;
use crate::admin::state::Admin;
use crate::cookie::{
    Cookie, Pair, Precedence, SameSite, Timestamp, is_cut, remark_on_cut_expiry,
    starts_with_ignore_case,
};
use crate::formats;
use crate::observe::VerdictView;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct NewCookie {
    url: String,
    line: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Changes {
    value: Option<String>,
    /// `Some(None)` makes it a session cookie.
    #[serde(default, deserialize_with = "present")]
    expires: Option<Option<String>>,
    secure: Option<bool>,
    http_only: Option<bool>,
    same_site: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct VerdictList {
    pub verdicts: Vec<VerdictView>,
    /// Where the cookie is stored otherwise than was asked.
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
    let (context, _) =
        Question { url, ..Question::default() }.cookie_context(&admin.policy.get())?;
    let answer = admin
        .change(&jar.parse()?, move |jar, _, now| {
            let line = header_value(line.as_bytes());
            let verdicts = context.verdicts(line, &context.store(jar, line, None, now));
            VerdictList { verdicts, remarks: context.remarks(line, now) }
        })
        .await?;
    announce(&admin, &jar, &answer.verdicts);
    Ok(Json(answer))
}

pub(in crate::admin) async fn edit(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
    Json(changes): Json<Changes>,
) -> Result<Json<VerdictList>, ApiError> {
    let apply = changes.compile()?;
    let answer = admin
        .change(&jar.parse()?, move |jar, policy, now| {
            let mut cookie = jar.iter().find(|cookie| id_of(cookie) == id)?.clone();
            apply(&mut cookie);
            cookie.updated = now;
            let access = policy.direct_access(cookie.domain(), now);
            let receipt = jar.adopt(&cookie, Precedence::Offered, &access, &policy.rules);
            let verdicts = VerdictView::all(cookie.name(), cookie.domain(), &receipt);
            let mut remarks = Vec::new();
            if is_cut(cookie.expires, now, &policy.rules) {
                remarks.push(remark_on_cut_expiry(&policy.rules));
            }
            Some(VerdictList { verdicts, remarks })
        })
        .await?;
    let answer = answer.ok_or(ApiError::NoSuchCookie)?;
    announce(&admin, &jar, &answer.verdicts);
    Ok(Json(answer))
}

fn announce(admin: &Admin, jar: &str, verdicts: &[VerdictView]) {
    for VerdictView { outcome, name, domain, .. } in verdicts {
        admin.events.publish_change(Some(jar), "set", format!("{outcome} {name} of {domain}"));
    }
}

impl Changes {
    fn compile(self) -> Result<impl Fn(&mut Cookie) + Send + 'static, ApiError> {
        let bad = |problem: &str| ApiError::BadInput(problem.into());
        let time = |text: String| {
            formats::parse_time(&text).ok_or_else(|| bad("expires is not an RFC 3339 time"))
        };
        let expires: Option<Option<Timestamp>> =
            self.expires.map(|text| text.map(time).transpose()).transpose()?;
        let same_site = |text: String| {
            let known = SameSite::from_attribute(text.as_bytes());
            let is_named = known.as_str().eq_ignore_ascii_case(&text);
            is_named
                .then_some(known)
                .ok_or_else(|| bad("same_site is not Strict, Lax, None or Default"))
        };
        let same_site = self.same_site.map(same_site).transpose()?;
        Ok(move |cookie: &mut Cookie| {
            if let Some(value) = &self.value {
                cookie.pair = Pair::new(cookie.name(), value.as_bytes());
            }
            if let Some(expires) = expires {
                cookie.set_expiry(expires);
            }
            cookie.secure = self.secure.unwrap_or(cookie.secure);
            cookie.http_only = self.http_only.unwrap_or(cookie.http_only);
            cookie.same_site = same_site.unwrap_or(cookie.same_site);
        })
    }
}

fn present<'de, D: Deserializer<'de>>(source: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(source).map(Some)
}
