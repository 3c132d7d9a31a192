//! Showing a jar's cookies, and removing them (rfc6265bis-22 §7.3).

use std::ops::Range;

use aws_lc_rs::digest;
use axum::Json;
use axum::extract::{Path, Query, State};
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::input;
use crate::admin::jars::{cut_to_page, page_size};
use crate::admin::state::Admin;
use crate::cookie::{Cookie, Host, Jar, Site, Timestamp};
use crate::rules::LoginRule;
use crate::store::{JarName, SessionRecord, count_tokens, is_session_entry};
use crate::system::text::{self, count};

/// The most cookies that a sentence names.
const MAX_NAMED: usize = 5;

/// Which cookies to list or remove. A misspelt field is an error, or `clear` would remove them all.
#[derive(Serialize, Deserialize, clap::Args)]
#[serde(deny_unknown_fields)]
#[command(about = None, long_about = None)]
pub(crate) struct Filter {
    /// Only cookies of this domain and those below it
    #[arg(long)]
    domain: Option<String>,
    /// Only cookies with this name
    #[arg(long)]
    name: Option<String>,
    /// Only cookies received at or after this: an age such as 2h, or a date or time in ISO 8601
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only cookies received before this
    #[arg(long, value_name = "WHEN", alias = "before")]
    until: Option<String>,
}

/// A `Filter` whose values have been parsed.
struct ParsedFilter {
    domain: Option<Host>,
    name: Option<String>,
    updated: Range<Timestamp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct ListQuery {
    #[serde(flatten)]
    filter: Filter,
    /// True to show the cookies' values.
    #[serde(default)]
    values: bool,
    limit: Option<usize>,
    /// The `next` of the page before, which is a cookie's sequence number.
    after: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CookiePage {
    pub cookies: Vec<CookieView>,
    total: usize,
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CookieView {
    id: String,
    pub name: String,
    pub value: Option<String>,
    pub size: usize,
    pub domain: String,
    pub host_only: bool,
    pub path: String,
    pub partition: Option<String>,
    pub secure: bool,
    pub http_only: bool,
    pub same_site: String,
    pub session: bool,
    pub expires: Option<String>,
    created: String,
    updated: String,
    last_access: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Removed {
    pub removed: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SessionEnded {
    pub removed: usize,
    /// How many of its login rules' tokens the jar has lost.
    pub tokens: usize,
    /// The cookies that stay, and so may keep a site logged in.
    pub persistent: Vec<CookieName>,
}

/// Says which cookie is meant, without its value.
#[derive(Serialize, Deserialize)]
pub(crate) struct CookieName {
    pub jar: String,
    pub name: String,
    pub domain: String,
    pub path: String,
}

pub(in crate::admin) async fn list(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(query): Query<ListQuery>,
) -> Result<Json<CookiePage>, ApiError> {
    let filter = query.filter.parse()?;
    let limit = page_size(query.limit)?;
    let (jar, _) = admin.view(&jar.parse()?).await?;
    let mut cookies: Vec<_> = jar.iter().filter(|cookie| filter.matches(cookie)).collect();
    let total = cookies.len();
    if let Some(after) = query.after {
        cookies.retain(|cookie| cookie.sequence > after);
    }
    cookies.sort_by_key(|cookie| cookie.sequence);
    let next = cut_to_page(&mut cookies, limit).map(|last| last.sequence.to_string());
    let view = if query.values { CookieView::with_value } else { CookieView::without_value };
    Ok(Json(CookiePage { cookies: cookies.into_iter().map(view).collect(), total, next }))
}

pub(in crate::admin) async fn show(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
) -> Result<Json<CookieView>, ApiError> {
    let (jar, _) = admin.view(&jar.parse()?).await?;
    let cookie = jar.iter().find(|cookie| id_of(cookie) == id).ok_or(ApiError::NoSuchCookie)?;
    Ok(Json(CookieView::with_value(cookie)))
}

pub(in crate::admin) async fn clear(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(filter): Query<Filter>,
) -> Result<Json<Removed>, ApiError> {
    let filter = filter.parse()?;
    admin.log_out_before_removing(&jar.parse()?, |cookie| filter.matches(cookie)).await?;
    let removed = admin.remove(&jar, move |cookie| filter.matches(cookie)).await?;
    Ok(Json(removed))
}

pub(in crate::admin) async fn delete(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
) -> Result<Json<Removed>, ApiError> {
    let removed = admin.remove(&jar, move |cookie| id_of(cookie) == id).await?;
    if removed.removed == 0 {
        return Err(ApiError::NoSuchCookie);
    }
    Ok(Json(removed))
}

pub(in crate::admin) async fn end_session(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
) -> Result<Json<SessionEnded>, ApiError> {
    let name = jar.parse()?;
    // The tokens are counted first, because a logout removes them.
    let (before, _) = admin.view_with_tokens(&name).await?;
    let tokens = count_tokens(before.iter());
    admin.log_out_before_removing(&name, |cookie| !cookie.persistent).await?;
    let (removed, after) = admin
        .change(&name, |jar, _, _| {
            let removed = jar.end_session();
            (removed, jar.clone())
        })
        .await?;
    let removed = CookieName::all_of(&name, &removed);
    let sentence = format!(
        "removed {}{} and {}",
        count(removed.len(), "cookie"),
        names_of(&removed),
        count(tokens, "token")
    );
    admin.events.publish_change(Some(&jar), "end-session", sentence);
    let persistent = CookieName::all_of(&name, after.iter());
    Ok(Json(SessionEnded { removed: removed.len(), tokens, persistent }))
}

impl Admin {
    /// Logs out of each session that the jar would lose with the cookies that `will_remove` picks.
    pub(in crate::admin) async fn log_out_before_removing(
        &self,
        name: &JarName,
        will_remove: impl Fn(&Cookie) -> bool + Sync,
    ) -> Result<(), ApiError> {
        if let Some(agent) = &self.agent
            && self.policy.get().sites.have_logout()
        {
            let (jar, _) = self.view_with_tokens(name).await?;
            agent.log_out(name, |rule| would_lose_session(rule, &jar, &will_remove)).await;
        }
        Ok(())
    }

    /// Removes the cookies that `should_remove` picks, and publishes the change.
    async fn remove(
        &self,
        jar: &str,
        should_remove: impl Fn(&Cookie) -> bool + Send + 'static,
    ) -> Result<Removed, ApiError> {
        let name = jar.parse()?;
        let removed = self
            .change(&name, move |jar, _, _| {
                SessionRecord::note_removal_by_user(jar);
                jar.retain(|cookie| !should_remove(cookie))
            })
            .await?;
        let removed = CookieName::all_of(&name, &removed);
        let sentence = format!("removed {}{}", count(removed.len(), "cookie"), names_of(&removed));
        self.events.publish_change(Some(jar), "clear", sentence);
        Ok(Removed { removed: removed.len() })
    }
}

/// True if the session of `rule` would end with the cookies that `will_remove` picks.
///
/// A session is lost with its tokens, with a cookie that scripts cannot read, or with all of its
/// site's cookies. Any other cookie is more likely to be a preference.
fn would_lose_session(rule: &LoginRule, jar: &Jar, will_remove: impl Fn(&Cookie) -> bool) -> bool {
    let Some(host) = rule.home.as_ref().and_then(Host::of_url) else { return false };
    let (session_entries, cookies): (Vec<&Cookie>, Vec<&Cookie>) = jar
        .iter()
        .filter(|cookie| cookie.reaches(&host))
        .partition(|cookie| is_session_entry(cookie));
    session_entries.iter().any(|entry| will_remove(entry))
        || cookies.iter().any(|cookie| cookie.http_only && will_remove(cookie))
        || (!cookies.is_empty() && cookies.iter().all(|cookie| will_remove(cookie)))
}

impl Filter {
    fn parse(self) -> Result<ParsedFilter, ApiError> {
        Ok(ParsedFilter {
            domain: self.domain.as_deref().map(input::parse_domain).transpose()?,
            name: self.name,
            updated: input::time_range(self.since.as_deref(), self.until.as_deref())?,
        })
    }
}

impl ParsedFilter {
    fn matches(&self, cookie: &Cookie) -> bool {
        if let Some(domain) = &self.domain
            && !cookie.domain().domain_matches(domain.as_str())
        {
            return false;
        }
        if let Some(name) = &self.name
            && *name != String::from_utf8_lossy(cookie.name())
        {
            return false;
        }
        self.updated.contains(&cookie.updated)
    }
}

/// Returns a cookie's id in the API, which is a hash of its name and its scope.
///
/// Unlike a sequence number, an id never passes to another cookie.
pub(in crate::admin) fn id_of(cookie: &Cookie) -> String {
    let partition = cookie.partition().map(Site::to_string).unwrap_or_default();
    let scope = format!("{} {} {partition}", cookie.domain(), cookie.host_only);
    let place = [cookie.name(), cookie.path(), scope.as_bytes()].join(&0);
    text::hex(&digest::digest(&digest::SHA256, &place).as_ref()[..12])
}

impl CookieName {
    /// Returns the names of the cookies in `all`, leaving out session entries.
    pub(in crate::admin) fn all_of<'a>(
        jar: &JarName,
        all: impl IntoIterator<Item = &'a Cookie>,
    ) -> Vec<Self> {
        let mut names = Vec::new();
        for cookie in all {
            if !is_session_entry(cookie) {
                names.push(Self {
                    jar: jar.as_str().into(),
                    name: String::from_utf8_lossy(cookie.name()).into(),
                    domain: cookie.domain().to_string(),
                    path: String::from_utf8_lossy(cookie.path()).into(),
                });
            }
        }
        names
    }
}

/// Returns the first few cookies' names in brackets, to follow their count in a sentence. The text is
/// empty if there are no cookies.
pub(crate) fn names_of(cookies: &[CookieName]) -> String {
    if cookies.is_empty() {
        return String::new();
    }
    let names: Vec<_> = cookies
        .iter()
        .take(MAX_NAMED)
        .map(|cookie| format!("{} of {}", cookie.name, cookie.domain))
        .collect();
    let more = if cookies.len() > MAX_NAMED { ", …" } else { "" };
    format!(" ({}{more})", names.join(", "))
}

impl CookieView {
    fn with_value(cookie: &Cookie) -> Self {
        let value = String::from_utf8_lossy(cookie.value()).into();
        Self { value: Some(value), ..Self::without_value(cookie) }
    }

    fn without_value(cookie: &Cookie) -> Self {
        Self {
            id: id_of(cookie),
            name: String::from_utf8_lossy(cookie.name()).into(),
            value: None,
            size: cookie.value().len(),
            domain: cookie.domain().to_string(),
            host_only: cookie.host_only,
            path: String::from_utf8_lossy(cookie.path()).into(),
            partition: cookie.partition().map(Site::to_string),
            secure: cookie.secure,
            http_only: cookie.http_only,
            same_site: cookie.same_site.as_str().into(),
            session: !cookie.persistent,
            expires: cookie.expires.map(Timestamp::rfc3339),
            created: cookie.created.rfc3339(),
            updated: cookie.updated.rfc3339(),
            last_access: cookie.last_access().rfc3339(),
        }
    }
}
