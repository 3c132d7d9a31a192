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

/// A verdict in words, with the cookie that it is about.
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
    /// Describes a verdict about a stored cookie.
    pub(crate) fn on(cookie: &Cookie, verdict: Verdict) -> Self {
        Self::new(cookie.name(), cookie.domain(), Some(cookie.path()), verdict)
    }

    /// Describes the verdict about the cookie `name` that `host` offered, and then the verdict about
    /// each cookie that it evicted.
    pub(crate) fn all(name: &[u8], host: &Host, receipt: &Receipt) -> Vec<Self> {
        let offered = match &receipt.scope {
            Some(scope) => Self::new(name, &scope.domain, Some(&scope.path), receipt.verdict),
            None => Self::new(name, host, None, receipt.verdict),
        };
        let mut views = vec![offered];
        for (cookie, verdict) in &receipt.evicted {
            views.push(Self::on(cookie, *verdict));
        }
        views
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
