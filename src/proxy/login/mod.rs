//! `[site.login]`: when a session needs renewing, and how to renew it.

mod command;
mod gate;
mod request;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};
use parking_lot::Mutex;
use url::Url;

pub(crate) use gate::Gate;
pub(super) use gate::{Replay, Turn};
pub(crate) use request::{LoginRequest, Payload};

use super::connection::{Client, Door};
use super::redirect;
use super::round::Hop;
use super::visit::Visit;
use crate::cookie::{Cookie, Host, Jar};
use crate::store::JarName;

pub(crate) struct Login {
    pub when: Vec<StatusCode>,
    pub when_redirected_to: Option<LoginPage>,
    pub way: Way,
    /// Whether the login's requests carry the cookies from before it.
    pub old_cookies: bool,
    pub timeout: Duration,
    /// Where paths start, and where a command runs.
    pub folder: PathBuf,
    pub gate: Gate,
}

pub(crate) enum Way {
    Request(Box<LoginRequest>),
    Command(Vec<String>),
}

/// A path and those below it, on one origin or on any.
#[derive(Clone, Debug)]
pub(crate) struct LoginPage {
    pub origin: Option<url::Origin>,
    pub path: String,
}

/// A login in progress. Its requests carry it.
#[derive(Default)]
pub(super) struct Attempt {
    /// The domain and name of each cookie to leave out, until the login sets it anew.
    old: Mutex<HashSet<(Host, Box<[u8]>)>>,
}

impl Login {
    pub(super) fn is_refusal<B>(&self, hop: &Hop, response: &Response<B>) -> bool {
        let is_sent_to = |page: &LoginPage| {
            response.status().is_redirection()
                && redirect::location(hop, response.headers()).is_some_and(|url| page.holds(&url))
        };
        self.when.contains(&response.status())
            || self.when_redirected_to.as_ref().is_some_and(is_sent_to)
    }

    /// Why a refusal of this request must not cause a login.
    pub(super) fn obstacle(&self, jar: &JarName, hop: &Hop, visit: &Visit) -> Option<&'static str> {
        let is_login_page = |url: Url| {
            self.when_redirected_to.as_ref().is_some_and(|page| page.holds(&url))
                || matches!(&self.way, Way::Request(request) if request.is_at(&url))
        };
        if !visit.rule.jars.includes(jar) {
            Some("this jar is not among the site rule's `jars`")
        } else if visit.is_cross_site() {
            Some("the request is cross-site")
        } else if !visit.takes_cookies() {
            Some("the request would carry no cookies")
        } else {
            hop.url()
                .is_some_and(is_login_page)
                .then_some("the request is for the login page itself")
        }
    }

    /// Most likely another number once the credentials have changed.
    pub(super) fn credentials_tag(&self) -> u8 {
        let text = match &self.way {
            Way::Request(request) => request.secrets(&self.folder),
            Way::Command(command) => command.concat().into(),
        };
        aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &text)
            .as_ref()
            .first()
            .copied()
            .unwrap_or_default()
    }

    /// Logs `jar` in, after a refusal of `hop`. An error holds no secret.
    pub(super) async fn perform(
        &self,
        client: &Client,
        jar: &JarName,
        hop: &Hop,
    ) -> Result<(), String> {
        let mut attempt = Attempt::default();
        if !self.old_cookies {
            let keys = |jar: &Jar| {
                jar.iter().map(|cookie| (cookie.domain().clone(), cookie.name().into())).collect()
            };
            *attempt.old.get_mut() =
                client.proxy.store.read(jar, keys).await.map_err(|error| error.to_string())?;
        }
        let work = async {
            match &self.way {
                Way::Request(request) => {
                    request
                        .send(
                            &client.through(Door::Forward, Some(Arc::new(attempt))),
                            jar,
                            hop,
                            &self.folder,
                        )
                        .await
                }
                Way::Command(command) => {
                    command::run(command, &client.proxy, jar, attempt, &self.folder).await
                }
            }
        };
        let late = |_| {
            format!(
                "it took longer than its timeout of {}",
                humantime::format_duration(self.timeout)
            )
        };
        tokio::time::timeout(self.timeout, work).await.map_err(late)?
    }
}

impl LoginPage {
    fn holds(&self, url: &Url) -> bool {
        let below = url.path().strip_prefix(self.path.trim_end_matches('/'));
        let fits = match self.path.as_str() {
            "/" => url.path() == "/",
            _ => below.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', ';'])),
        };
        fits && self.origin.as_ref().is_none_or(|origin| *origin == url.origin())
    }
}

impl Attempt {
    pub(super) fn leaves_out(&self, cookie: &Cookie) -> bool {
        self.old.lock().contains(&(cookie.domain().clone(), cookie.name().into()))
    }

    pub(super) fn note_set(&self, domain: &Host, name: &[u8]) {
        self.old.lock().remove(&(domain.clone(), name.into()));
    }
}
