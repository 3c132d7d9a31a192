//! A recording of what a browser sent and received, from which a login can be learnt. A recording is
//! read from a HAR file, or from the events of a browser that we run.

use std::collections::BTreeMap;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};
use url::{Url, form_urlencoded};

use super::fields::parse_time;
use super::file::FileError;
use crate::cookie::Timestamp;

/// The most requests that a recording may have. A login takes far fewer, even with all its scripts.
pub(crate) const MAX_RECORDED_REQUESTS: usize = 3000;

/// One request and its response.
#[derive(Clone)]
pub(crate) struct Recorded {
    pub request: RecordedRequest,
    pub response: RecordedResponse,
}

#[derive(Clone)]
pub(crate) struct RecordedRequest {
    pub time: Timestamp,
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Clone)]
pub(crate) struct RecordedResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body with its Content-Encoding undone. It is empty if the body was not recorded.
    pub body: Bytes,
}

/// What a request was for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Resource {
    /// A page or a frame.
    Document,
    /// A call by a script.
    Call,
    Script,
    /// An image, a style sheet, a font or the like, which has no part in a login.
    Decoration,
}

impl Recorded {
    /// Returns what the request was for. Not every HAR says so, so the media types decide.
    pub(crate) fn resource(&self) -> Resource {
        const DECORATIONS: [&str; 6] = ["image/", "font", "audio/", "video/", "text/css", "/wasm"];
        let accept = header_text(&self.request.headers, &ACCEPT);
        let content_type = header_text(&self.response.headers, &CONTENT_TYPE);
        let is_call = accept.starts_with("application/json") || !self.request.method.is_safe();
        if accept.starts_with("text/html") {
            Resource::Document
        } else if is_call {
            Resource::Call
        } else if content_type.contains("javascript") {
            Resource::Script
        } else if DECORATIONS
            .iter()
            .any(|kind| content_type.contains(kind) || accept.starts_with(kind))
        {
            Resource::Decoration
        } else {
            Resource::Call
        }
    }

    /// Returns the URL that the response redirects to, without its fragment.
    pub(crate) fn redirect(&self) -> Option<Url> {
        if !self.response.status.is_redirection() {
            return None;
        }
        let location = self.response.headers.get(LOCATION)?.to_str().ok()?;
        let mut url = self.request.url.join(location).ok()?;
        url.set_fragment(None);
        Some(url)
    }
}

/// Returns the value of the first header called `name`, or `""` if that header is absent or not
/// text.
pub(crate) fn header_text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// A HAR file, with only the parts that matter here.
#[derive(Default, Serialize, Deserialize)]
struct Har {
    log: HarLog,
}

#[derive(Default, Serialize, Deserialize)]
struct HarLog {
    entries: Vec<HarEntry>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct HarEntry {
    started_date_time: String,
    request: HarRequest,
    response: HarResponse,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct HarRequest {
    method: String,
    url: String,
    headers: Vec<NameValue>,
    post_data: Option<HarContent>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct HarResponse {
    /// Browsers write 0 or -1 for a request that got no response.
    status: i32,
    headers: Vec<NameValue>,
    content: HarContent,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct HarContent {
    text: Option<String>,
    encoding: Option<String>,
    /// A form's fields, which some tools give in place of its text.
    params: Vec<NameValue>,
}

/// A header or a field, as both HAR and DevTools write it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NameValue {
    name: String,
    value: String,
}

/// Reads the pages, calls and scripts that got a response, in the order in which they were sent.
pub(crate) fn read_recording(har: &str) -> Result<Vec<Recorded>, FileError> {
    // The parser's own message could quote the file, which holds a password.
    let har: Har = serde_json::from_str(har).map_err(|error| FileError::NotHar(error.line()))?;
    let mut recording: Vec<_> = har.log.entries.into_iter().filter_map(HarEntry::read).collect();
    recording.retain(|recorded| recorded.resource() != Resource::Decoration);
    if recording.len() > MAX_RECORDED_REQUESTS {
        return Err(FileError::LongRecording(MAX_RECORDED_REQUESTS));
    }
    recording.sort_by_key(|recorded| recorded.request.time);
    Ok(recording)
}

/// Writes as much of a HAR file as [`read_recording`] reads.
pub(crate) fn write_recording(recording: &[Recorded]) -> String {
    let mut har = Har::default();
    for Recorded { request, response } in recording {
        har.log.entries.push(HarEntry {
            started_date_time: request.time.rfc3339(),
            request: HarRequest {
                method: request.method.to_string(),
                url: request.url.to_string(),
                headers: NameValue::from_headers(&request.headers),
                post_data: Some(HarContent::of(&request.body)),
            },
            response: HarResponse {
                status: response.status.as_u16().into(),
                headers: NameValue::from_headers(&response.headers),
                content: HarContent::of(&response.body),
            },
        });
    }
    serde_json::to_string(&har).unwrap_or_default()
}

impl RecordedRequest {
    /// Reads the `request` of a DevTools event. The request is taken to have been made just now.
    pub(crate) fn from_devtools(request: &serde_json::Value) -> Option<Self> {
        let headers = BTreeMap::<String, String>::deserialize(&request["headers"]).ok()?;
        let headers: Vec<_> =
            headers.into_iter().map(|(name, value)| NameValue { name, value }).collect();
        let mut body = Vec::new();
        for piece in request["postDataEntries"].as_array().into_iter().flatten() {
            body.extend(BASE64_STANDARD.decode(piece["bytes"].as_str()?).ok()?);
        }
        Some(Self {
            time: SystemTime::now().into(),
            method: request["method"].as_str()?.parse().ok()?,
            url: web_url(request["url"].as_str()?)?,
            headers: NameValue::to_headers(&headers),
            body: body.into(),
        })
    }
}

impl HarEntry {
    /// Returns `None` for an entry that is no HTTP request, or that got no response.
    fn read(self) -> Option<Recorded> {
        let Self { started_date_time, request, response } = self;
        Some(Recorded {
            request: RecordedRequest {
                time: parse_time(&started_date_time).unwrap_or(Timestamp::EARLIEST),
                method: request.method.parse().ok()?,
                url: web_url(&request.url)?,
                headers: NameValue::to_headers(&request.headers),
                body: request.post_data.unwrap_or_default().into_bytes(),
            },
            response: RecordedResponse {
                status: StatusCode::from_u16(response.status.try_into().ok()?).ok()?,
                headers: NameValue::to_headers(&response.headers),
                body: response.content.into_bytes(),
            },
        })
    }
}

impl HarContent {
    fn of(body: &[u8]) -> Self {
        let text = Some(BASE64_STANDARD.encode(body));
        Self { text, encoding: Some("base64".into()), params: Vec::new() }
    }

    fn into_bytes(self) -> Bytes {
        match self.text {
            Some(text) if self.encoding.as_deref() == Some("base64") => {
                BASE64_STANDARD.decode(text).unwrap_or_default().into()
            }
            Some(text) if !text.is_empty() => text.into(),
            _ => {
                let fields = self.params.iter().map(|field| (&field.name, &field.value));
                form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish().into()
            }
        }
    }
}

impl NameValue {
    /// Collects `lines` into a map. HTTP/2's pseudo-headers, and anything else that is no valid
    /// header, are left out.
    pub(crate) fn to_headers(lines: &[Self]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for Self { name, value } in lines {
            let Ok(name) = HeaderName::try_from(name) else { continue };
            // Some tools join the lines of Set-Cookie into one value.
            for value in value.split('\n').flat_map(HeaderValue::try_from) {
                // A map that is full drops the header, where `append` would panic.
                headers.try_append(&name, value).ok();
            }
        }
        headers
    }

    pub(crate) fn from_headers(headers: &HeaderMap) -> Vec<Self> {
        let mut lines = Vec::new();
        for (name, value) in headers {
            let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
            lines.push(Self { name: name.to_string(), value });
        }
        lines
    }
}

/// Parses an `http` or `https` URL, and drops its fragment.
fn web_url(text: &str) -> Option<Url> {
    let mut url = Url::parse(text).ok()?;
    url.set_fragment(None);
    matches!(url.scheme(), "http" | "https").then_some(url)
}
