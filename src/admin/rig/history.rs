//! Reading the history.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};

use super::har;
use crate::admin::error::ApiError;
use crate::admin::input::time_range;
use crate::admin::state::Live;
use crate::formats::parse_time;
use crate::observe::{Exchange, Header, Heads, LoginEvent, RequestEvent};
use crate::store::JarName;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HistoryQuery {
    pub jar: Option<String>,
    pub since: Option<String>,
    pub until: Option<String>,
    /// Only this many of the newest exchanges.
    pub last: Option<usize>,
    /// True to leave secrets unmasked.
    pub values: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HistoryPage {
    /// Each client's request, followed by the requests that it caused.
    pub requests: Vec<HistoryEntry>,
}

/// A request's event, with what only the history knows. For a client's request, `status`, `error`
/// and `duration_ms` are what the client got in the end.
#[derive(Serialize, Deserialize)]
pub(crate) struct HistoryEntry {
    #[serde(flatten)]
    pub event: RequestEvent,
    /// The origin's first status, if a login or a redirect has led to another.
    pub first_status: Option<u16>,
    pub logins: Vec<LoginEvent>,
    /// The URL with its query.
    pub full_url: String,
    pub request_headers: Vec<Header>,
    pub response_headers: Vec<Header>,
}

pub(in crate::admin) async fn list(
    State(live): State<Arc<Live>>,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<HistoryPage>, ApiError> {
    let mut requests = Vec::new();
    for Exchange { request, end, effects, logins, .. } in query.exchanges(&live)? {
        let mut entry = HistoryEntry { logins, ..query.entry(request) };
        if let Some(end) = end {
            if end.status != entry.event.status {
                entry.first_status = Some(entry.event.status);
            }
            entry.event.status = end.status;
            entry.event.error = end.error;
            entry.event.duration_ms = end.duration_ms;
        }
        requests.push(entry);
        requests.extend(effects.into_iter().map(|effect| query.entry(effect)));
    }
    Ok(Json(HistoryPage { requests }))
}

/// Returns the history as a HAR file, which has each request with the origin's own response to it.
pub(in crate::admin) async fn as_har(
    State(live): State<Arc<Live>>,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<serde_json::Value>, ApiError> {
    let mut entries = Vec::new();
    for Exchange { request, effects, .. } in query.exchanges(&live)? {
        for event in [request].iter().chain(&effects) {
            entries.push(har::entry(event, &query.heads_of(event)));
        }
    }
    Ok(Json(har::file(entries)))
}

impl HistoryQuery {
    /// Returns the exchanges that the query selects, in the order in which they began.
    fn exchanges(&self, live: &Live) -> Result<Vec<Exchange>, ApiError> {
        let jar: Option<JarName> = self.jar.as_deref().map(str::parse).transpose()?;
        let times = time_range(self.since.as_deref(), self.until.as_deref())?;
        let events = &live.server.agent.observers.events;
        let mut exchanges = events
            .history(|request| jar.as_ref().is_none_or(|jar| jar.encloses(&request.jar)))
            .ok_or(ApiError::NoHistory)?;
        exchanges.retain(|Exchange { request, .. }| {
            parse_time(&request.time).is_some_and(|time| times.contains(&time))
        });
        exchanges
            .sort_by_cached_key(|Exchange { request, .. }| (parse_time(&request.time), request.id));
        if let Some(last) = self.last {
            exchanges.drain(..exchanges.len().saturating_sub(last));
        }
        Ok(exchanges)
    }

    fn entry(&self, event: RequestEvent) -> HistoryEntry {
        let heads = self.heads_of(&event);
        HistoryEntry {
            event,
            first_status: None,
            logins: Vec::new(),
            full_url: heads.url,
            request_headers: heads.request,
            response_headers: heads.response,
        }
    }

    /// Returns an event's URL and headers, with secrets masked unless the query asks for `values`.
    ///
    /// An event from `jarkeeper run` or from a failed handshake has no headers.
    fn heads_of(&self, event: &RequestEvent) -> Heads {
        match &event.heads {
            Some(heads) if self.values => Heads::clone(heads),
            Some(heads) => heads.masked(&event.url),
            None => Heads { url: event.url.clone(), ..Heads::default() },
        }
    }
}
