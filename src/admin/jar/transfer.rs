//! Import and export.

use std::collections::HashSet;
use std::time::SystemTime;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use http::HeaderName;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::admin::error::ApiError;
use crate::admin::input;
use crate::admin::state::Admin;
use crate::cookie::{
    Cookie, Host, Jar, Outcome, Precedence, Reason, Rules, Timestamp, exceeds_max_lifetime,
};
use crate::formats::{self, CookieFile, Export, FileEntry, FileError, Flaw, ImportHints};
use crate::rules::Policy;
use crate::store::{JarName, count_tokens, is_session_entry};
use crate::system::text::count;

/// The header of an export that counts the cookies which its format cannot hold.
pub(crate) const LEFT_OUT: HeaderName = HeaderName::from_static("jarkeeper-left-out");
/// The header of an export that says, in sentences, what else the file lacks.
pub(crate) const LOSSES: HeaderName = HeaderName::from_static("jarkeeper-losses");

const NOT_REPLACED: &str = "The file gave no cookie, so the jar was left as it was.";

/// How an import treats the cookies that the jar has already.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// The file's cookies win.
    #[default]
    Merge,
    /// The jar's cookies win, unless the file's are known to be newer.
    Seed,
    /// The jar is emptied first.
    Replace,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct ImportQuery {
    #[serde(default)]
    mode: Mode,
    url: Option<String>,
    domain: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct ExportQuery {
    format: Export,
}

/// The report of an import.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Imported {
    pub format: String,
    pub imported: usize,
    /// How many of the file's cookies were passed over, because the jar's own won.
    pub kept: usize,
    pub evicted: usize,
    /// How many of `imported` are not in the jar, since the file has more than its limits allow.
    #[serde(default)]
    pub did_not_fit: usize,
    /// How many of `imported` had their expiry cut to the longest that a cookie may live.
    #[serde(default)]
    pub shortened: usize,
    pub skipped: Vec<Skipped>,
    pub hint: Option<String>,
}

/// An entry of the file that was not imported, and why.
#[derive(Serialize, Deserialize)]
pub(crate) struct Skipped {
    pub line: usize,
    pub name: Option<String>,
    pub reason: String,
    pub sentence: String,
}

pub(in crate::admin) async fn import(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(query): Query<ImportQuery>,
    body: Body,
) -> Result<Json<Imported>, ApiError> {
    let hints = ImportHints {
        url: query.url.as_deref().map(parse_url).transpose()?,
        domain: query.domain.as_deref().map(input::parse_domain).transpose()?,
    };
    let name = jar.parse()?;
    let bytes = input::read_whole(body).await?;
    let report = admin.import(&name, bytes, hints, query.mode).await?;
    let sentence = format!("imported {}", count(report.imported, "cookie"));
    admin.events.publish_change(Some(&jar), "import", sentence);
    Ok(Json(report))
}

fn parse_url(text: &str) -> Result<Url, ApiError> {
    match Url::parse(text.trim()) {
        Ok(url) if url.scheme().starts_with("http") && Host::of_url(&url).is_some() => Ok(url),
        _ => Err(ApiError::bad_input(
            "the URL is not valid. Give a whole one, such as https://example.com/",
        )),
    }
}

pub(in crate::admin) async fn export(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(ExportQuery { format }): Query<ExportQuery>,
) -> Result<impl IntoResponse, ApiError> {
    let (mut jar, _) = admin.view_with_tokens(&jar.parse()?).await?;
    let session_entries = jar.retain(|cookie| !is_session_entry(cookie));
    let tokens = count_tokens(&session_entries);
    let (file, left_out) = formats::write(&jar, format);
    let mut losses = formats::losses(&jar, format);
    if tokens > 0 {
        let tokens = count(tokens, "token");
        losses.push(format!(
            "The file lacks {tokens} of the jar's logins. Only a snapshot has those."
        ));
    }
    let kind = if matches!(format, Export::Netscape | Export::Wget) {
        "text/plain"
    } else {
        "application/json"
    };
    let headers =
        [(CONTENT_TYPE, kind.into()), (LEFT_OUT, left_out.to_string()), (LOSSES, losses.join(" "))];
    Ok((headers, file))
}

impl Admin {
    /// Imports a cookie file into `jar`, as one change.
    pub(crate) async fn import(
        &self,
        jar: &JarName,
        bytes: Vec<u8>,
        hints: ImportHints,
        mode: Mode,
    ) -> Result<Imported, ApiError> {
        let policy = self.policy.get();
        let preparing = tokio::task::spawn_blocking(move || prepare(bytes, &hints, &policy));
        let Prepared { file, dry_run, dropped } = preparing
            .await?
            .map_err(|problem| ApiError::BadInput(format!("nothing was imported: {problem}")))?;
        // Only our own export of an empty jar may leave a jar empty.
        let is_empty_export = file.format == "json" && file.entries.is_empty();
        if mode == Mode::Replace && dry_run.imported == 0 && !is_empty_export {
            return Ok(Imported { hint: dry_run.hint.or(Some(NOT_REPLACED.into())), ..dry_run });
        }
        let mut report = self
            .change(jar, move |jar, policy, now| import_into(jar, &file, mode, policy, now))
            .await?;
        // Report as if the dropped cookies had been imported, and then evicted.
        report.imported += dropped;
        report.evicted += dry_run.evicted;
        report.did_not_fit = dry_run.evicted.min(report.imported);
        Ok(report)
    }
}

/// A cookie file that has been read, and cut down to what fits a jar.
struct Prepared {
    file: CookieFile,
    /// The report of importing the whole file into an empty jar.
    dry_run: Imported,
    /// How many cookies were dropped from the file, because its later cookies would evict them.
    dropped: usize,
}

/// Reads a file, and drops the cookies that its later ones would evict. The real import then holds
/// the store's lock for no more than a jar's worth of cookies.
fn prepare(bytes: Vec<u8>, hints: &ImportHints, policy: &Policy) -> Result<Prepared, FileError> {
    let mut file = formats::read(bytes, hints, &policy.rules)?;
    let mut jar = Jar::new();
    let dry_run = import_into(&mut jar, &file, Mode::Merge, policy, SystemTime::now().into());
    let entries_before = file.entries.len();
    if dry_run.evicted > 0 {
        let survivors: HashSet<_> =
            jar.iter().map(|cookie| (cookie.domain(), cookie.name(), cookie.path())).collect();
        // Skipped entries stay in the file, so that the real import reports them.
        let skipped: HashSet<_> =
            dry_run.skipped.iter().map(|skipped| (skipped.line, skipped.name.as_deref())).collect();
        file.entries.retain(|FileEntry { line, cookie }| {
            let Ok(cookie) = cookie else { return true };
            // The jar has normalised each cookie's name and path, so we must too.
            let path = if cookie.path().starts_with(b"/") { cookie.path() } else { b"/" };
            survivors.contains(&(cookie.domain(), cookie.name().trim_ascii(), path))
                || skipped.contains(&(*line, Some(&String::from_utf8_lossy(cookie.name()))))
        });
    }
    let dropped = entries_before - file.entries.len();
    Ok(Prepared { file, dry_run, dropped })
}

/// Offers each of the file's cookies to `jar`, and reports what became of them.
fn import_into(
    jar: &mut Jar,
    file: &CookieFile,
    mode: Mode,
    policy: &Policy,
    now: Timestamp,
) -> Imported {
    let mut report =
        Imported { format: file.format.into(), hint: file.hint.clone(), ..Imported::default() };
    if mode == Mode::Replace {
        jar.retain(|_| false);
    }
    // To evict after each cookie would take a pass over the jar each time. So the jar may grow to a
    // quarter over its limit before we trim it.
    let limit = policy.rules.max_per_jar;
    let trim_above = limit.saturating_add(limit / 4);
    let rules = Rules { max_per_jar: usize::MAX, ..policy.rules.clone() };
    // A HAR or a pasted request may show a cookie without its scope. The jar would store that beside
    // its own cookie and never compare the two, so for a seed we compare them here.
    let lacks_scopes = file.format == "har" || !file.sent_names.is_empty();
    let jar_before = (mode == Mode::Seed && lacks_scopes).then(|| jar.clone());
    let precedence = if mode == Mode::Seed { Precedence::Newer } else { Precedence::Offered };

    let mut imported = Vec::new();
    for entry in &file.entries {
        let cookie = match &entry.cookie {
            Ok(cookie) => cookie,
            Err(flaw) => {
                report.skipped.push(Skipped::flawed(entry.line, flaw));
                continue;
            }
        };
        if jar_before.as_ref().is_some_and(|before| has_better_cookie(before, cookie, file)) {
            report.kept += 1;
            continue;
        }
        let access = policy.direct_access(cookie.domain(), now);
        let receipt = jar.adopt(cookie, precedence, &access, &rules);
        if jar.len() > trim_above {
            report.evicted += jar.trim_to(limit);
        }
        report.evicted += receipt.evicted.len();
        match (receipt.verdict.outcome, receipt.verdict.reason) {
            (_, Reason::JarIsNewer) => report.kept += 1,
            (Outcome::Refused, reason) => {
                report.skipped.push(Skipped::refused(entry.line, cookie.name(), reason));
            }
            _ => imported.push(cookie),
        }
    }
    report.imported = imported.len();
    report.shortened =
        imported.iter().filter(|cookie| exceeds_max_lifetime(cookie.expires, now, &rules)).count();
    remove_replaced(file, &imported, jar);
    if report.imported > 0 {
        report.evicted += jar.trim_to(limit);
    }
    report.skipped.sort_by_key(|skipped| skipped.line);
    report
}

/// True if `jar` has a cookie that wins over `offered`, which comes from a `file` that lacks scopes.
///
/// A HAR has times, so the jar's cookie must be as new. A pasted request has none, and always loses.
fn has_better_cookie(jar: &Jar, offered: &Cookie, file: &CookieFile) -> bool {
    let mut namesakes = jar.iter().filter(|own| own.name() == offered.name());
    if file.format == "har" {
        namesakes.any(|own| own.updated >= offered.updated && own.reaches(offered.domain()))
    } else {
        namesakes.any(|own| file.supersedes(own))
    }
}

/// Removes the jar's other cookies that would go to a pasted request's URL under one of its names.
/// One of them could be sent first, and the site would never see the pasted value.
fn remove_replaced(file: &CookieFile, imported: &[&Cookie], jar: &mut Jar) {
    if file.sent_names.is_empty() {
        return;
    }
    let imported_names: HashSet<_> = imported.iter().map(|cookie| cookie.name()).collect();
    let imported_keys: HashSet<_> = imported.iter().map(|cookie| CookieKey::of(cookie)).collect();
    jar.retain(|cookie| {
        let is_replaced = imported_names.contains(cookie.name())
            && !imported_keys.contains(&CookieKey::of(cookie))
            && file.supersedes(cookie);
        !is_replaced
    });
}

/// What tells an imported cookie from the jar's other cookies.
#[derive(PartialEq, Eq, Hash)]
struct CookieKey<'a> {
    name: &'a [u8],
    domain: &'a Host,
    host_only: bool,
    path: &'a [u8],
    is_partitioned: bool,
}

impl<'a> CookieKey<'a> {
    fn of(cookie: &'a Cookie) -> Self {
        Self {
            name: cookie.name(),
            domain: cookie.domain(),
            host_only: cookie.host_only,
            path: cookie.path(),
            is_partitioned: cookie.partition().is_some(),
        }
    }
}

impl Skipped {
    fn refused(line: usize, name: &[u8], reason: Reason) -> Self {
        Self {
            line,
            name: Some(String::from_utf8_lossy(name).into()),
            reason: reason.code().into(),
            sentence: reason.sentence().into(),
        }
    }

    fn flawed(line: usize, flaw: &Flaw) -> Self {
        match flaw {
            Flaw::Refused { name, reason } => Self::refused(line, name, *reason),
            Flaw::Unreadable(sentence) => {
                Self { line, name: None, reason: "unreadable".into(), sentence: sentence.clone() }
            }
        }
    }
}
