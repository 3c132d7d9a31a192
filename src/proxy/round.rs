//! One request to an origin: jar read, origin, jar write. Most exchanges are one round; a login or
//! a redirect adds more.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::HOST;
use http::{Method, Request, Response, StatusCode, request};
use url::{Position, Url};

use super::connection::Client;
use super::cookies;
use super::events::{Event, RequestEvent};
use super::failure::Failure;
use super::policy::Policy;
use super::target::Target;
use super::visit::Visit;
use crate::cookie::{Host, Timestamp};
use crate::store::JarName;
use crate::upstream::{Download, Origin, Requester, Scheme, Upload};
use crate::wire::target::as_text;

/// A request that is ready for its origin, but for the jar's part.
#[derive(Clone)]
pub(super) struct Hop {
    pub host: Host,
    pub origin: Origin,
    /// In origin form, with a Host header. It is boxed since it is large and moves often.
    pub head: Box<request::Parts>,
}

/// Why a request is sent.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Client,
    Redirect,
    Replay,
}

/// An origin's response, whose cookies are still in it.
pub(super) struct Reply<'a> {
    pub response: Response<Download>,
    pub visit: Visit,
    client: &'a Client,
    jar: &'a JarName,
    record: Option<Box<Record>>,
}

/// The event of a round, while somebody watches.
struct Record {
    event: RequestEvent,
    start: Instant,
}

pub(super) async fn round<'a>(
    client: &'a Client,
    policy: &Arc<Policy>,
    jar: &'a JarName,
    hop: Hop,
    upload: &Upload,
    cause: Cause,
) -> Result<Reply<'a>, Failure> {
    let (proxy, https) = (&*client.proxy, hop.origin.scheme == Scheme::Https);
    let mut visit = Visit::new(policy, hop.host.clone(), https, &hop.head);
    visit.login.clone_from(&client.login);
    let mut record =
        proxy.events.is_watched().then(|| Record::start(client, jar, &hop, &visit, cause));
    let Hop { mut origin, mut head, .. } = hop;

    let response = async {
        let event = record.as_mut().map(|record| &mut record.event);
        cookies::add(proxy, jar, &visit, &mut head.headers, event).await?;
        if let Some(csrf) = visit.rule.csrf.as_ref().filter(|_| !visit.is_cross_site()) {
            csrf.apply(&mut head, &origin);
        }
        origin.may_loop_back |= client.address.is_loopback();
        visit.rule.apply(&mut origin, jar);
        let is_follow_up = matches!(cause, Cause::Client) && client.is_kept_alive();
        let requester =
            Requester { private_pool: &client.private_pool, name: jar.as_str(), is_follow_up };
        let response = proxy.upstream.send(&origin, head, upload, requester).await;
        response.map_err(|error| Failure::Upstream(origin.clone(), error))
    };
    match response.await {
        Ok(response) => Ok(Reply { response, visit, client, jar, record }),
        Err(failure) => {
            record.into_iter().for_each(|record| record.publish(client, Err(&failure)));
            Err(failure)
        }
    }
}

impl Reply<'_> {
    /// Stores the cookies. Only then may a client see the response.
    pub(super) async fn keep(self) -> Result<Response<Download>, Failure> {
        let Self { mut response, visit, client, jar, mut record } = self;
        let event = record.as_mut().map(|record| &mut record.event);
        let kept = cookies::keep(&client.proxy, jar, visit, response.headers_mut(), event).await;
        if let Some(record) = record {
            record.publish(client, kept.as_ref().map(|()| response.status()));
        }
        kept.map(|()| response)
    }
}

impl Hop {
    /// A request with no header but Host. `None` if the URL is not one of HTTP.
    pub(super) fn to(url: &Url, method: Method) -> Option<Self> {
        let (mut head, ()) = Request::new(()).into_parts();
        let Target { host, origin, authority } = Target::at(url)?;
        (head.method, head.uri) =
            (method, url[Position::BeforePath..Position::AfterQuery].parse().ok()?);
        head.headers.insert(HOST, authority);
        Some(Self { host, origin, head: head.into() })
    }

    pub(super) fn url(&self) -> Option<Url> {
        format!("{}{}", self.origin.url(), as_text(&self.head.uri.to_string())).parse().ok()
    }
}

impl Record {
    fn start(client: &Client, jar: &JarName, hop: &Hop, visit: &Visit, cause: Cause) -> Box<Self> {
        let cause = match cause {
            _ if client.login.is_some() => "login",
            Cause::Client => "client",
            Cause::Redirect => "redirect",
            Cause::Replay => "replay",
        };
        let event = RequestEvent {
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: jar.as_str().into(),
            client: client.address.to_string(),
            cause: cause.into(),
            method: hop.head.method.to_string(),
            url: format!("{}{}", hop.origin.url(), as_text(hop.head.uri.path())),
            context: visit.context(),
            ..RequestEvent::default()
        };
        Box::new(Self { event, start: Instant::now() })
    }

    fn publish(self, client: &Client, outcome: Result<StatusCode, &Failure>) {
        client.proxy.events.publish(Event::Request(Box::new(RequestEvent {
            status: outcome.unwrap_or_else(Failure::status).as_u16(),
            error: outcome.err().map(Failure::to_string),
            duration_ms: self.start.elapsed().as_micros() as f64 / 1000.0,
            ..self.event
        })));
    }
}
