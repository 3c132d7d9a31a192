//! The list of jars.

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::state::Admin;
use crate::store::{Listing, count_cookies, count_tokens};

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
    /// Only jars below this one.
    inside: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct JarPage {
    pub jars: Vec<JarView>,
    /// The `after` that gets the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct JarView {
    pub name: String,
    pub cookies: usize,
    #[serde(default)]
    pub tokens: usize,
    pub last_used: String,
}

pub(super) async fn list(
    State(admin): State<Admin>,
    Query(paging): Query<Paging>,
) -> Result<Json<JarPage>, ApiError> {
    let limit = page_size(paging.limit)?;
    let after = paging.after.as_deref().map(str::parse).transpose()?;
    let inside = paging.inside.as_deref().map(str::parse).transpose()?;
    // One name more than the limit shows whether there is a next page.
    let listing = Listing { after, inside, last_used_before: None, limit: limit + 1 };
    let mut names = admin.store.names(listing).await?;
    let next = cut_to_page(&mut names, limit).map(|last| last.as_str().into());
    let mut jars = Vec::new();
    for name in &names {
        let (jar, _) = admin.view_with_tokens(name).await?;
        if !jar.is_empty() {
            jars.push(JarView {
                name: name.as_str().into(),
                cookies: count_cookies(jar.iter()),
                tokens: count_tokens(jar.iter()),
                last_used: jar.last_used().rfc3339(),
            });
        }
    }
    Ok(Json(JarPage { jars, next }))
}

/// Cuts `items` to `limit`. If that removed any, returns the page's last item, to continue after.
pub(super) fn cut_to_page<T>(items: &mut Vec<T>, limit: usize) -> Option<&T> {
    if items.len() <= limit {
        return None;
    }
    items.truncate(limit);
    items.last()
}

/// Checks a caller's `limit`, or gives the default.
pub(super) fn page_size(limit: Option<usize>) -> Result<usize, ApiError> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(ApiError::BadInput(format!("limit must be from 1 to {MAX_PAGE}"))),
    }
}
