//! The history as HAR 1.2. We keep no bodies, so it has none.

use http::StatusCode;
use serde_json::{Value, json};

use crate::observe::{Header, Heads, RequestEvent};

/// HAR's value for a size that is not known.
const UNKNOWN: i32 = -1;

pub(super) fn file(entries: Vec<Value>) -> Value {
    let creator = json!({"name": "jarkeeper", "version": env!("CARGO_PKG_VERSION")});
    json!({"log": {"version": "1.2", "creator": creator, "pages": [], "entries": entries}})
}

/// Returns one request and its response. A key that starts with `_` is our own, as HAR allows.
pub(super) fn entry(event: &RequestEvent, heads: &Heads) -> Value {
    let version = format!("{:?}", heads.version);
    let query = heads.url.split_once('?').map_or("", |(_, query)| query);
    let mut parameters = Vec::new();
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        parameters.push(json!({"name": name, "value": value}));
    }
    let reason =
        StatusCode::from_u16(event.status).ok().and_then(|status| status.canonical_reason());
    json!({
        "startedDateTime": event.time,
        "time": event.duration_ms,
        "request": {
            "method": event.method,
            "url": heads.url,
            "httpVersion": version,
            "cookies": [],
            "headers": heads.request,
            "queryString": parameters,
            "headersSize": UNKNOWN,
            "bodySize": UNKNOWN,
        },
        "response": {
            "status": event.status,
            "statusText": reason.unwrap_or_default(),
            "httpVersion": version,
            "cookies": [],
            "headers": heads.response,
            "content": {"size": 0, "mimeType": value_of(&heads.response, "content-type")},
            "redirectURL": value_of(&heads.response, "location"),
            "headersSize": UNKNOWN,
            "bodySize": UNKNOWN,
            "_error": event.error,
        },
        "cache": {},
        "timings": {"send": 0, "wait": event.duration_ms, "receive": 0},
        "_id": event.id,
        "_parent": event.parent,
        "_jar": event.jar,
        "_cause": event.cause,
        "_fault": event.fault,
    })
}

fn value_of<'a>(headers: &'a [Header], name: &str) -> &'a str {
    headers.iter().find(|header| header.name == name).map_or("", |header| &header.value)
}
