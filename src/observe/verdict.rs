//! The engine's findings in words, as events and explanations carry them.

use serde::{Deserialize, Serialize};

use crate::cookie::{Cookie, Host, Receipt, Verdict};

/// How a request is classed, and why.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ContextView {
    pub secure: bool,
    pub cross_site: bool,
    pub cross_site_evidence: Option<String>,
    pub top_level: bool,
    pub top_level_evidence: Option<String>,
}

/// A verdict in words, with the cookie that it is on.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VerdictView {
    pub name: String,
    pub domain: String,
    pub path: Option<String>,
    pub outcome: String,
    pub reason: String,
    pub sentence: String,
    pub section: String,
}

impl VerdictView {
    pub(crate) fn on(cookie: &Cookie, verdict: Verdict) -> Self {
        Self::new(cookie.name(), cookie.domain(), Some(cookie.path()), verdict)
    }

    /// On the cookie called `name` that `host` offered, and then on those that it evicted.
    pub(crate) fn all(name: &[u8], host: &Host, receipt: &Receipt) -> Vec<Self> {
        let (domain, path) =
            receipt.scope.as_ref().map(|scope| (&scope.domain, &*scope.path)).unzip();
        let evicted = receipt.evicted.iter().map(|(cookie, verdict)| Self::on(cookie, *verdict));
        [Self::new(name, domain.unwrap_or(host), path, receipt.verdict)]
            .into_iter()
            .chain(evicted)
            .collect()
    }

    fn new(name: &[u8], domain: &Host, path: Option<&[u8]>, verdict: Verdict) -> Self {
        Self {
            name: String::from_utf8_lossy(name).into(),
            domain: domain.to_string(),
            path: path.map(|path| String::from_utf8_lossy(path).into()),
            outcome: verdict.outcome.code().into(),
            reason: verdict.reason.code().into(),
            sentence: verdict.reason.sentence().into(),
            section: verdict.reason.section().into(),
        }
    }
}
