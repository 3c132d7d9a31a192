//! Import and export.

use std::collections::HashSet;
use std::time::SystemTime;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use http::HeaderName;
use http::header::CONTENT_TYPE;
use http_body_util::BodyExt;
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::state::Admin;
use crate::cookie::{Cookie, Host, Jar, Outcome, Precedence, Reason, Rules, Timestamp, is_cut};
use crate::formats::{self, CookieFile, Entry, Export, FileError, Flaw, Hints};
use crate::rules::Policy;
use crate::store::{JarName, count_tokens, is_session_entry};
use crate::system::text::count;

pub(crate) const LEFT_OUT: HeaderName = HeaderName::from_static("jarkeeper-left-out");
/// Sentences on what an export lacks, apart from whole cookies.
pub(crate) const LOSSES: HeaderName = HeaderName::from_static("jarkeeper-losses");

const NOT_REPLACED: &str = "The file gave no cookie, so the jar was left as it was.";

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

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Imported {
    pub format: String,
    pub imported: usize,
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
    let bad = |problem: &str| ApiError::BadInput(problem.into());
    let url = |text: String| {
        let url = url::Url::parse(text.trim())
            .ok()
            .filter(|url| url.scheme().starts_with("http") && Host::of_url(url).is_some());
        url.ok_or_else(|| {
            bad("the URL is not valid. Give a whole one, such as https://example.com/")
        })
    };
    let domain = |text: String| {
        formats::parse_domain(text.trim_start_matches('*'))
            .map(|(host, _)| host)
            .map_err(|_| bad("the domain is not a host name"))
    };
    let hints = Hints {
        url: query.url.map(url).transpose()?,
        domain: query.domain.map(domain).transpose()?,
    };
    let report = admin.import(&jar.parse()?, read_whole(body).await?, hints, query.mode).await?;
    let sentence = format!("imported {}", count(report.imported, "cookie"));
    admin.events.publish_change(Some(&jar), "import", sentence);
    Ok(Json(report))
}

/// With one copy of it in memory, and not two.
pub(in crate::admin) async fn read_whole(mut body: Body) -> Result<Vec<u8>, ApiError> {
    let length = body.size_hint().exact().unwrap_or(formats::MAX_BYTES);
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| ApiError::BadInput("the file was cut short".into()))?;
        let data = frame.into_data().unwrap_or_default();
        if length.max((bytes.len() + data.len()) as u64) > formats::MAX_BYTES {
            return Err(ApiError::TooLarge);
        }
        if data.len() as u64 == length {
            return Ok(data.into());
        }
        bytes.reserve_exact((length as usize).saturating_sub(bytes.len()));
        bytes.extend_from_slice(&data);
    }
    Ok(bytes)
}

pub(in crate::admin) async fn export(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Query(ExportQuery { format }): Query<ExportQuery>,
) -> Result<impl IntoResponse, ApiError> {
    let (mut jar, _) = admin.view_with_tokens(&jar.parse()?).await?;
    let tokens = count_tokens(&jar.retain(|cookie| !is_session_entry(cookie)));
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
    /// The whole file goes in as one change.
    pub(crate) async fn import(
        &self,
        jar: &JarName,
        bytes: Vec<u8>,
        hints: Hints,
        mode: Mode,
    ) -> Result<Imported, ApiError> {
        let policy = self.policy.get();
        let prepare = move || {
            let mut file = formats::read(bytes, &hints, &policy.rules)?;
            let trial = rehearse(&mut file, &policy);
            Ok::<_, FileError>((file, trial))
        };
        let prepared = tokio::task::spawn_blocking(prepare).await?;
        let (file, trial) = prepared
            .map_err(|problem| ApiError::BadInput(format!("nothing was imported: {problem}")))?;
        // Only our own snapshot of an empty jar may leave a jar empty.
        if mode == Mode::Replace
            && trial.report.imported == 0
            && !(file.format == "json" && file.entries.is_empty())
        {
            return Ok(Imported {
                hint: trial.report.hint.or(Some(NOT_REPLACED.into())),
                ..trial.report
            });
        }
        let mut report =
            self.change(jar, move |jar, policy, now| pour(&file, mode, jar, policy, now)).await?;
        report.imported += trial.left_out;
        report.evicted += trial.report.evicted;
        report.did_not_fit = trial.report.evicted.min(report.imported);
        Ok(report)
    }
}

/// What a file does to an empty jar.
struct Trial {
    report: Imported,
    /// How many of its cookies went in, and were gone by its end.
    left_out: usize,
}

/// Takes the cookies out of `file` that its later ones would evict. The store's lock is then held
/// for no more than a jar's worth.
fn rehearse(file: &mut CookieFile, policy: &Policy) -> Trial {
    let mut jar = Jar::new();
    let report = pour(file, Mode::Merge, &mut jar, policy, SystemTime::now().into());
    let before = file.entries.len();
    if report.evicted > 0 {
        let survivors: HashSet<_> =
            jar.iter().map(|cookie| (cookie.domain(), cookie.name(), cookie.path())).collect();
        let skipped: HashSet<_> =
            report.skipped.iter().map(|skipped| (skipped.line, skipped.name.as_deref())).collect();
        file.entries.retain(|Entry { line, cookie }| {
            let Ok(cookie) = cookie else { return true };
            let path = if cookie.path().starts_with(b"/") { cookie.path() } else { b"/" };
            survivors.contains(&(cookie.domain(), cookie.name().trim_ascii(), path))
                || skipped.contains(&(*line, Some(&String::from_utf8_lossy(cookie.name()))))
        });
    }
    Trial { report, left_out: before - file.entries.len() }
}

fn pour(file: &CookieFile, mode: Mode, jar: &mut Jar, policy: &Policy, now: Timestamp) -> Imported {
    let mut report =
        Imported { format: file.format.into(), hint: file.hint.clone(), ..Imported::default() };
    if mode == Mode::Replace {
        jar.retain(|_| false);
    }
    // To evict after each cookie would take a pass over the jar each time.
    let limit = policy.rules.max_per_jar;
    let rules = Rules { max_per_jar: usize::MAX, ..policy.rules.clone() };
    // A HAR or a pasted request may show a cookie without its scope, and so beside the jar's and not
    // in its place.
    let is_har = file.format == "har";
    let lacks_scopes = is_har || !file.sent_names.is_empty();
    let earlier = (mode == Mode::Seed && lacks_scopes).then(|| jar.clone());
    let is_outdated = |cookie: &Cookie| {
        let mut rivals =
            earlier.iter().flat_map(Jar::iter).filter(|old| old.name() == cookie.name());
        rivals.any(|old| match is_har {
            true => old.updated >= cookie.updated && old.reaches(cookie.domain()),
            false => file.speaks_for(old),
        })
    };
    let mut imported = Vec::new();
    let precedence = if mode == Mode::Seed { Precedence::Newer } else { Precedence::Offered };
    for &Entry { line, ref cookie } in &file.entries {
        let refused = |name: &[u8], reason: Reason| Skipped {
            line,
            name: Some(String::from_utf8_lossy(name).into()),
            reason: reason.code().into(),
            sentence: reason.sentence().into(),
        };
        match cookie {
            Ok(cookie) if is_outdated(cookie) => report.kept += 1,
            Ok(cookie) => {
                let receipt = jar.adopt(
                    cookie,
                    precedence,
                    &policy.direct_access(cookie.domain(), now),
                    &rules,
                );
                if jar.len() > limit.saturating_add(limit / 4) {
                    report.evicted += jar.trim_to(limit);
                }
                report.evicted += receipt.evicted.len();
                match (receipt.verdict.outcome, receipt.verdict.reason) {
                    (_, Reason::JarIsNewer) => report.kept += 1,
                    (Outcome::Refused, reason) => {
                        report.skipped.push(refused(cookie.name(), reason))
                    }
                    _ => imported.push(cookie),
                }
            }
            Err(Flaw::Refused { name, reason }) => report.skipped.push(refused(name, *reason)),
            Err(Flaw::Unreadable(sentence)) => {
                report.skipped.push(Skipped {
                    line,
                    name: None,
                    reason: "unreadable".into(),
                    sentence: sentence.clone(),
                });
            }
        }
    }
    report.imported = imported.len();
    report.shortened = imported.iter().filter(|cookie| is_cut(cookie.expires, now, &rules)).count();
    remove_replaced(file, &imported, jar);
    if report.imported > 0 {
        report.evicted += jar.trim_to(limit);
    }
    report.skipped.sort_by_key(|skipped| skipped.line);
    report
}

/// Removes the jar's other cookies that would go to a pasted request's URL under one of its names.
/// One of them could be sent first, and the site would never see the pasted value.
fn remove_replaced(file: &CookieFile, imported: &[&Cookie], jar: &mut Jar) {
    if file.sent_names.is_empty() {
        return;
    }
    let names: HashSet<_> = imported.iter().map(|cookie| cookie.name()).collect();
    let own: HashSet<_> = imported.iter().map(|cookie| identity(cookie)).collect();
    jar.retain(|cookie| {
        !names.contains(cookie.name())
            || own.contains(&identity(cookie))
            || !file.speaks_for(cookie)
    });
}

fn identity(cookie: &Cookie) -> (&[u8], &Host, bool, &[u8], bool) {
    (cookie.name(), cookie.domain(), cookie.host_only, cookie.path(), cookie.partition().is_some())
}
