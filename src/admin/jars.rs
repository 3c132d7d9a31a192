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
    after: Option<String>,
    inside: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct JarPage {
    pub jars: Vec<JarView>,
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
    let listing = Listing { after, inside, last_used_before: None, limit: limit + 1 };
    let names = admin.store.names(listing).await?;
    let next = names.get(limit).and(names.get(limit - 1)).map(|last| last.as_str().into());
    let mut jars = Vec::new();
    for name in names.iter().take(limit) {
        let (jar, _) = admin.view_with_tokens(name).await?;
        let last_used = jar.last_used().rfc3339();
        jars.extend((!jar.is_empty()).then(|| JarView {
            name: name.as_str().into(),
            cookies: count_cookies(jar.iter()),
            tokens: count_tokens(jar.iter()),
            last_used,
        }));
    }
    Ok(Json(JarPage { jars, next }))
}

pub(super) fn page_size(limit: Option<usize>) -> Result<usize, ApiError> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(ApiError::BadInput(format!("limit must be from 1 to {MAX_PAGE}"))),
    }
}
