//! The `[[site]]` tables of the TOML file.

use std::sync::Arc;

use serde::Deserialize;

use super::values::{self, SameSiteUse};
use crate::proxy::{CookieUse, SiteRule};
use crate::upstream::HostPattern;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SiteTable {
    #[serde(deserialize_with = "values::list")]
    host: Vec<HostPattern>,
    #[serde(default, deserialize_with = "values::one")]
    cookies: Option<CookieUse>,
    #[serde(default, deserialize_with = "values::one")]
    same_site: Option<SameSiteUse>,
}

impl SiteTable {
    pub(super) fn rule(&self) -> (Vec<HostPattern>, Arc<SiteRule>) {
        let rule = SiteRule {
            cookies: self.cookies.unwrap_or_default(),
            ignore_same_site: self.same_site == Some(SameSiteUse::Ignore),
        };
        (self.host.clone(), Arc::new(rule))
    }
}
