//! Showing a jar's cookies, and removing them (rfc6265bis-22 §7.3).

use std::ops::Range;
use std::time::SystemTime;

use aws_lc_rs::digest;
use axum::Json;
use axum::extract::{Path, Query, State};
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::jars::page_size;
use crate::admin::state::Admin;
use crate::cookie::{Cookie, Host, Jar, Site, Timestamp};
use crate::formats;
use crate::rules::LoginRule;
use crate::store::{JarName, SessionRecord, count_tokens, is_session_entry};
use crate::system::text::{self, count};

/// How many cookies a sentence names.
const MAX_NAMED: usize = 5;

/// Which cookies to take. A misspelt field is an error, or `clear` would take them all.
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct ListQuery {
    #[serde(flatten)]
    filter: Filter,
    #[serde(default)]
    values: bool,
    limit: Option<usize>,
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
    let fits = query.filter.compile()?;
    let limit = page_size(query.limit)?;
    let (jar, _) = admin.view(&jar.parse()?).await?;
    let mut cookies: Vec<_> = jar.iter().filter(|cookie| fits(cookie)).collect();
    let total = cookies.len();
    cookies.retain(|cookie| Some(cookie.sequence) > query.after);
    cookies.sort_by_key(|cookie| cookie.sequence);
    let next = cookies.get(limit).and(cookies.get(limit - 1)).map(|last| last.sequence.to_string());
    let cookies = cookies.iter().take(limit).map(|cookie| CookieView::new(cookie, query.values));
    Ok(Json(CookiePage { cookies: cookies.collect(), total, next }))
}

pub(in crate::admin) async fn show(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
) -> Result<Json<CookieView>, ApiError> {
    let (jar, _) = admin.view(&jar.parse()?).await?;
    let cookie = jar.iter().find(|cookie| id_of(cookie) == id).ok_or(ApiError::NoSuchCookie)?;
    Ok(Json(CookieView::new(cookie, true)))
}

pub(in crate::admin) async fn clear(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(filter): Query<Filter>,
) -> Result<Json<Removed>, ApiError> {
    let goes = filter.compile()?;
    admin.log_out_before_removing(&jar.parse()?, &goes).await?;
    Ok(Json(admin.remove(&jar, goes).await?))
}

pub(in crate::admin) async fn delete(
    State(admin): State<Admin>,
    Path((jar, id)): Path<(String, String)>,
) -> Result<Json<Removed>, ApiError> {
    let removed = admin.remove(&jar, move |cookie| id_of(cookie) == id).await?;
    (removed.removed > 0).then_some(Json(removed)).ok_or(ApiError::NoSuchCookie)
}

pub(in crate::admin) async fn end_session(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
) -> Result<Json<SessionEnded>, ApiError> {
    let name = jar.parse()?;
    // They are counted first, since a logout takes them with it.
    let tokens = count_tokens(admin.view_with_tokens(&name).await?.0.iter());
    admin.log_out_before_removing(&name, |cookie| !cookie.persistent).await?;
    let (gone, left) = admin.change(&name, |jar, _, _| (jar.end_session(), jar.clone())).await?;
    let gone = CookieName::all_of(&name, &gone);
    let sentence = format!(
        "removed {}{} and {}",
        count(gone.len(), "cookie"),
        names_of(&gone),
        count(tokens, "token")
    );
    admin.events.publish_change(Some(&jar), "end-session", sentence);
    let persistent = CookieName::all_of(&name, left.iter());
    Ok(Json(SessionEnded { removed: gone.len(), tokens, persistent }))
}

impl Admin {
    /// Gives back the sessions that the jar would lose with the cookies that `goes` picks.
    pub(in crate::admin) async fn log_out_before_removing(
        &self,
        name: &JarName,
        goes: impl Fn(&Cookie) -> bool + Sync,
    ) -> Result<(), ApiError> {
        let Some(agent) = self.agent.as_ref().filter(|_| self.policy.get().sites.have_logout())
        else {
            return Ok(());
        };
        let (jar, _) = self.view_with_tokens(name).await?;
        agent.log_out(name, |rule| would_lose_session(rule, &jar, &goes)).await;
        Ok(())
    }

    async fn remove(
        &self,
        jar: &str,
        goes: impl Fn(&Cookie) -> bool + Send + 'static,
    ) -> Result<Removed, ApiError> {
        let name = jar.parse()?;
        let gone = self
            .change(&name, move |jar, _, _| {
                SessionRecord::note_removal_by_user(jar);
                jar.retain(|cookie| !goes(cookie))
            })
            .await?;
        let gone = CookieName::all_of(&name, &gone);
        let sentence = format!("removed {}{}", count(gone.len(), "cookie"), names_of(&gone));
        self.events.publish_change(Some(jar), "clear", sentence);
        Ok(Removed { removed: gone.len() })
    }
}

/// A session is lost with its tokens, with all of its site's cookies, or with one that scripts
/// cannot read. Any other cookie is more likely to be a preference.
fn would_lose_session(rule: &LoginRule, jar: &Jar, goes: impl Fn(&Cookie) -> bool) -> bool {
    let Some(host) = rule.home.as_ref().and_then(Host::of_url) else { return false };
    let (records, cookies): (Vec<&Cookie>, Vec<&Cookie>) =
        jar.iter().filter(|cookie| cookie.reaches(&host)).partition(|it| is_session_entry(it));
    records.iter().any(|entry| goes(entry))
        || cookies.iter().any(|cookie| cookie.http_only && goes(cookie))
        || (!cookies.is_empty() && cookies.iter().all(|cookie| goes(cookie)))
}

impl Filter {
    fn compile(self) -> Result<impl Fn(&Cookie) -> bool + Send + Sync + 'static, ApiError> {
        let domain = |text: String| {
            let problem = |_| ApiError::BadInput("the domain is not a host name".into());
            formats::parse_domain(text.trim_start_matches('*'))
                .map(|(host, _)| host)
                .map_err(problem)
        };
        let domain: Option<Host> = self.domain.map(domain).transpose()?;
        let times = time_range(self.since.as_deref(), self.until.as_deref())?;
        Ok(move |cookie: &Cookie| {
            domain.as_ref().is_none_or(|domain| cookie.domain().domain_matches(domain.as_str()))
                && self
                    .name
                    .as_ref()
                    .is_none_or(|name| *name == String::from_utf8_lossy(cookie.name()))
                && times.contains(&cookie.updated)
        })
    }
}

/// Reads the two ends of a filter, either of which may be open.
pub(in crate::admin) fn time_range(
    since: Option<&str>,
    until: Option<&str>,
) -> Result<Range<Timestamp>, ApiError> {
    let since = since.map_or(Ok(Timestamp::EARLIEST), |text| when("since", text))?;
    let until = until.map_or(Ok(Timestamp::LATEST), |text| when("until", text))?;
    Ok(since..until)
}

fn when(field: &str, text: &str) -> Result<Timestamp, ApiError> {
    let age = humantime::parse_duration(text.trim())
        .ok()
        .map(|age| Timestamp::from(SystemTime::now()) - age);
    age.or_else(|| formats::parse_time(text)).ok_or_else(|| {
        ApiError::BadInput(format!("`{field}` must be an age such as 2h or 7d, a date such as 2027-01-31, or a time such as 2027-01-31T09:30:00Z"))
    })
}

/// Names the cookie's place in a jar. Unlike its sequence number, it never passes to another.
pub(in crate::admin) fn id_of(cookie: &Cookie) -> String {
    let partition = cookie.partition().map(Site::to_string).unwrap_or_default();
    let scope = format!("{} {} {partition}", cookie.domain(), cookie.host_only);
    let place = [cookie.name(), cookie.path(), scope.as_bytes()].join(&0);
    text::hex(&digest::digest(&digest::SHA256, &place).as_ref()[..12])
}

impl CookieName {
    /// Names the real cookies among `all`.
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

/// The first few in brackets, to follow their count in a sentence. It is empty if there are none.
pub(crate) fn names_of(cookies: &[CookieName]) -> String {
    if cookies.is_empty() {
        return String::new();
    }
    let names = cookies.iter().take(MAX_NAMED).map(|it| format!("{} of {}", it.name, it.domain));
    let more = if cookies.len() > MAX_NAMED { ", …" } else { "" };
    format!(" ({}{more})", names.collect::<Vec<_>>().join(", "))
}

impl CookieView {
    fn new(cookie: &Cookie, with_value: bool) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            id: id_of(cookie),
            name: text(cookie.name()),
            value: with_value.then(|| text(cookie.value())),
            size: cookie.value().len(),
            domain: cookie.domain().to_string(),
            host_only: cookie.host_only,
            path: text(cookie.path()),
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
