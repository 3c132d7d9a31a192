//! Parsers for the values that several handlers take from their callers.

use std::ops::Range;
use std::time::SystemTime;

use axum::body::{Body, HttpBody};
use http::Method;
use http_body_util::BodyExt;

use super::error::ApiError;
use crate::cookie::{Host, SameSite, Timestamp};
use crate::formats;

/// Parses a domain that selects cookies. It may be written as `*.example.com`.
pub(super) fn parse_domain(text: &str) -> Result<Host, ApiError> {
    match formats::parse_domain(text.trim_start_matches('*')) {
        Ok((host, _)) => Ok(host),
        Err(_) => Err(ApiError::bad_input("the domain is not a host name")),
    }
}

/// Parses a method in any letter case.
pub(super) fn parse_method(text: &str) -> Result<Method, ApiError> {
    let method = text.trim().to_ascii_uppercase();
    method.parse().map_err(|_| ApiError::bad_input("the method is not valid"))
}

/// Parses `Strict`, `Lax`, `None` or `Default`. Unlike Set-Cookie, it accepts no other word.
pub(super) fn parse_same_site(text: &str) -> Option<SameSite> {
    let same_site = SameSite::from_attribute(text.as_bytes());
    same_site.as_str().eq_ignore_ascii_case(text).then_some(same_site)
}

/// Parses the two ends of a span of time, either of which may be open.
pub(super) fn time_range(
    since: Option<&str>,
    until: Option<&str>,
) -> Result<Range<Timestamp>, ApiError> {
    let mut range = Timestamp::EARLIEST..Timestamp::LATEST;
    if let Some(text) = since {
        range.start = parse_age_or_time("since", text)?;
    }
    if let Some(text) = until {
        range.end = parse_age_or_time("until", text)?;
    }
    Ok(range)
}

fn parse_age_or_time(field: &str, text: &str) -> Result<Timestamp, ApiError> {
    if let Ok(age) = humantime::parse_duration(text.trim()) {
        return Ok(Timestamp::from(SystemTime::now()) - age);
    }
    formats::parse_time(text).ok_or_else(|| {
        ApiError::BadInput(format!(
            "`{field}` must be an age such as 2h or 7d, a date such as 2027-01-31, or a time such as \
             2027-01-31T09:30:00Z"
        ))
    })
}

/// Reads an uploaded file of up to `formats::MAX_BYTES`, with only one copy of it in memory.
pub(super) async fn read_whole(mut body: Body) -> Result<Vec<u8>, ApiError> {
    let expected_length = body.size_hint().exact().unwrap_or(formats::MAX_BYTES);
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| ApiError::bad_input("the file was cut short"))?;
        let data = frame.into_data().unwrap_or_default();
        let length_so_far = (bytes.len() + data.len()) as u64;
        if expected_length > formats::MAX_BYTES || length_so_far > formats::MAX_BYTES {
            return Err(ApiError::TooLarge);
        }
        // A command in this process gives the whole file as one frame, whose buffer we take over.
        if data.len() as u64 == expected_length {
            return Ok(data.into());
        }
        // Room for all of it at once, because a growing buffer would be copied.
        bytes.reserve_exact((expected_length as usize).saturating_sub(bytes.len()));
        bytes.extend_from_slice(&data);
    }
    Ok(bytes)
}
