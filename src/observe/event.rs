//! The kinds of event. An event's JSON holds no cookie value and no query.

use serde::{Deserialize, Serialize};

use super::heads::Heads;
use super::verdict::{ContextView, VerdictView};

/// Names one request among those that a server has seen.
pub(crate) type EventId = u64;

/// Something that watchers are told of. `Missed` stands for the events that a slow watcher has lost.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Event {
    Request(Box<RequestEvent>),
    Login(Box<LoginEvent>),
    Finished(FinishedEvent),
    Change(ChangeEvent),
    Missed { count: u64 },
}

/// One request to an origin, with its response.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RequestEvent {
    #[serde(default)]
    pub id: EventId,
    /// The client's request that caused this one.
    #[serde(default)]
    pub parent: Option<EventId>,
    pub time: String,
    pub jar: String,
    pub client: String,
    /// Why the request was sent: `client`, `login`, `replay` or `redirect`.
    pub cause: String,
    pub method: String,
    pub url: String,
    pub status: u16,
    pub error: Option<String>,
    pub duration_ms: f64,
    /// The site rule that matched.
    #[serde(default)]
    pub rule: Option<String>,
    /// The names of the tokens that were added.
    #[serde(default)]
    pub tokens: Vec<String>,
    /// The fault that a test rig injected into this request.
    #[serde(default)]
    pub fault: Option<String>,
    pub context: ContextView,
    pub cookies: Vec<VerdictView>,
    pub set_cookies: Vec<VerdictView>,
    /// The URL and the headers. They hold secrets, so they are only for the history, and never in
    /// JSON.
    #[serde(skip)]
    pub heads: Option<Box<Heads>>,
}

/// One decision about a login. It holds no secret and no query.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LoginEvent {
    /// The client's request that the decision is about.
    #[serde(default)]
    pub parent: Option<EventId>,
    pub time: String,
    pub jar: String,
    pub rule: String,
    pub url: String,
    pub outcome: String,
    pub reason: String,
    pub sentence: String,
}

/// What the client of the request `id` got, after a login or a redirect.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FinishedEvent {
    pub id: EventId,
    pub jar: String,
    pub status: u16,
    pub error: Option<String>,
    pub duration_ms: f64,
}

/// A change that a command, the page or a caller of the API has made.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChangeEvent {
    pub time: String,
    /// The jar that was changed, or `None` if the change is not about one jar.
    pub jar: Option<String>,
    /// The name of the command that makes such a change.
    pub command: String,
    pub sentence: String,
}

impl Event {
    pub(crate) fn jar(&self) -> Option<&str> {
        match self {
            Self::Request(request) => Some(&request.jar),
            Self::Login(login) => Some(&login.jar),
            Self::Finished(end) => Some(&end.jar),
            Self::Change(change) => change.jar.as_deref(),
            Self::Missed { .. } => None,
        }
    }
}
