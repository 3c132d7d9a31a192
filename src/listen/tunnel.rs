//! CONNECT: see what a tunnel carries, then serve it as HTTP or relay it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, Request, Response, Version, request};
use tokio::time::{sleep, timeout};

use super::client::Client;
use super::exchange::exchange;
use super::failure::Failure;
use super::handshake::{self, Handshake};
use super::http::{Body, ClientStream, Handler, serve_http};
use super::sniff::{Protocol, sniff};
use super::target::Named;
use crate::access::{AccessError, Caller};
use crate::agent::{FetchError, Target};
use crate::cookie::{Host, Timestamp};
use crate::observe::{Event, RequestEvent, Topic};
use crate::rules::Address;
use crate::tls::Hello;
use crate::upstream::{Origin, Scheme, Upload};
use crate::wire::Stream;

/// How long a client may be silent before we ask whether the server speaks first. Most clients
/// speak sooner, and their requests can then use a pooled connection.
const CLIENT_HEAD_START: Duration = Duration::from_millis(200);
/// How long a silent client still has when the server has turned out to be away.
const LAST_WAIT: Duration = Duration::from_secs(15);

/// What the requests inside a tunnel have in common.
pub(super) struct Tunnel {
    caller: Caller,
    host: Host,
    origin: Origin,
}

/// Answers a CONNECT. The origin is dialled later, when it is known what for.
pub(super) async fn open(
    client: &Client,
    caller: Caller,
    head: Box<request::Parts>,
    upload: Upload,
) -> Result<Response<Body>, Failure> {
    let Some(Named { host, port: Some(port), .. }) = client.last_route.named_in_url(&head.uri)?
    else {
        return Err(Failure::BadRequest("CONNECT names no port. Send CONNECT HOST:PORT"));
    };
    let tunnel = Tunnel::new(client, caller, host, port);
    let mut client = client.tunnelled();
    // One HTTP/2 connection can carry many tunnels, and each counts.
    if head.version == Version::HTTP_2 {
        client.permit = Arc::new(client.server.connections.admit(client.address)?);
    }
    tunnel.screen(&client).await?;

    client.server.tasks.clone().spawn(async move {
        if let Ok(upgraded) = hyper::upgrade::on(Request::from_parts(*head, upload)).await {
            tunnel.run(&client, ClientStream::take_over(upgraded)).await;
        }
    });
    Ok(Response::new(Body::own(Bytes::new())))
}

impl Handler for Tunnel {
    fn handle<'a>(
        &'a self,
        client: &'a Client,
        head: Box<request::Parts>,
        upload: Upload,
    ) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(self.answer(client, head, upload))
    }
}

impl Tunnel {
    pub(super) fn new(client: &Client, caller: Caller, host: Host, port: u16) -> Self {
        let mut origin = Origin::new(Scheme::Http, host.shared(), port);
        let policy = client.agent.policy.get();
        let rule = policy.sites.rule_for(address_of(&host, port, None));
        origin.limits = rule.limits;
        origin.connect_to.clone_from(&rule.connect_to);
        Self {
            caller,
            origin: Origin { may_loop_back: client.address.is_loopback(), ..origin },
            host,
        }
    }

    /// Refuses, without connecting, an origin that is known to be out of bounds.
    pub(super) async fn screen(&self, client: &Client) -> Result<(), FetchError> {
        let screened = client.agent.upstream.screen(&self.origin).await;
        screened.map_err(|error| FetchError::Upstream(self.origin.clone(), error))
    }

    /// Goes round once for the tunnel's own bytes, and once more for those inside its TLS.
    pub(super) async fn run(mut self, client: &Client, mut stream: Stream) -> Option<()> {
        let policy = client.agent.policy.get();
        let sites = &policy.sites;
        // A tunnel to a bare address may yet name a host with a rule of its own.
        if self.host.ip().is_none()
            && sites.rule_for(address_of(&self.host, self.origin.port, None)).untouched
        {
            return self.relay(client, stream, None).await;
        }
        loop {
            let (protocol, server) = self.first_words(client, &mut stream).await?;
            match protocol {
                Protocol::Http1 | Protocol::Http2 => {
                    return self.serve(client, stream, protocol == Protocol::Http2);
                }
                Protocol::Tls if self.origin.scheme != Scheme::Https => {}
                Protocol::Tls | Protocol::Other => return self.relay(client, stream, server).await,
            }
            // Some devices take one connection at a time.
            drop(server);
            let answer_as =
                |name, hello: &Hello| self.intercepts(client, &name, hello).then_some(name);
            let handshake =
                client.server.tls.accept(client.address, &self.host, stream, answer_as).await;
            if let Err(Some(cause)) = &handshake {
                self.publish_failed_handshake(client, cause);
            }
            match handshake.ok()? {
                Handshake::Declined(stream) => return self.relay(client, stream, None).await,
                Handshake::Done { stream: inner, name, protocol } => {
                    self.secure(name);
                    let jar = self.caller.clone().jar().ok()?;
                    sites
                        .rule_for(address_of(&self.host, self.origin.port, Some(true)))
                        .apply(&mut self.origin, &jar);
                    match protocol {
                        Some(known) => return self.serve(client, inner, known == Protocol::Http2),
                        None => stream = inner,
                    }
                }
            }
        }
    }

    /// Such a client never makes a request, so without this a watcher would see nothing of it.
    fn publish_failed_handshake(&self, client: &Client, cause: &str) {
        let events = &client.agent.observers.events;
        let Ok(jar) = self.caller.clone().jar() else { return };
        events.publish(Event::Request(Box::new(RequestEvent {
            id: events.next_id(),
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: jar.as_str().into(),
            client: client.address.to_string(),
            cause: "client".into(),
            method: Method::CONNECT.to_string(),
            url: Origin { scheme: Scheme::Https, ..self.origin.clone() }.url(),
            error: Some(cause.into()),
            ..RequestEvent::default()
        })));
    }

    /// Waits for either side to speak. Returns the origin's connection too, if one was opened.
    async fn first_words(
        &self,
        client: &Client,
        stream: &mut Stream,
    ) -> Option<(Protocol, Option<Stream>)> {
        let mut server = None;
        let server_speaks = async {
            sleep(CLIENT_HEAD_START).await;
            let failure = match client.agent.upstream.open(&self.origin).await {
                Ok(opened) => match server.insert(opened).look_ahead().await {
                    Ok(1..) => return Some(Protocol::Other),
                    _ => None,
                },
                Err(error) => Some(FetchError::Upstream(self.origin.clone(), error)),
            };
            server = None;
            sleep(LAST_WAIT).await;
            client.report(failure?);
            None
        };
        let either = async {
            tokio::select! {
                biased;
                protocol = sniff(stream, client.server.limits.head_time) => protocol.ok(),
                protocol = server_speaks => protocol,
            }
        };
        let protocol = timeout(client.server.limits.idle_time, either).await.ok()??;
        Some((protocol, server))
    }

    fn intercepts(&self, client: &Client, name: &Host, hello: &Hello) -> bool {
        let agent = &client.agent;
        if !handshake::may_be_http(hello, self.origin.port)
            || agent
                .policy
                .get()
                .sites
                .rule_for(address_of(name, self.origin.port, Some(true)))
                .untouched
        {
            return false;
        }
        let may = client.server.tls.interceptor.may_pose_as(name.as_str());
        if !may && agent.observers.throttle.allows(Topic::Handshake, name) {
            tracing::warn!(host = %name, "relaying TLS without cookies: our CA is limited to other domains");
        }
        may
    }

    /// A tunnel to a bare address takes its name from SNI. The origin must then prove that name.
    fn secure(&mut self, name: Host) {
        self.origin.scheme = Scheme::Https;
        if self.host.ip().is_some() && name != self.host {
            self.origin.address = Some(std::mem::replace(&mut self.origin.host, name.shared()));
            self.host = name;
        }
    }

    fn serve(self, client: &Client, stream: Stream, http2: bool) -> Option<()> {
        serve_http(client.tunnelled(), self, stream, http2);
        Some(())
    }

    async fn relay(
        self,
        client: &Client,
        mut stream: Stream,
        server: Option<Stream>,
    ) -> Option<()> {
        tracing::debug!(client = %client.address, origin = %self.origin, "relaying untouched");
        let mut server = match server {
            Some(server) => server,
            None => {
                let opened = client.agent.upstream.open(&self.origin).await;
                opened
                    .map_err(|error| client.report(FetchError::Upstream(self.origin, error)))
                    .ok()?
            }
        };
        tokio::io::copy_bidirectional(&mut stream, &mut server).await.ok().map(drop)
    }

    /// Answers a request that came through the tunnel.
    async fn answer(
        &self,
        client: &Client,
        head: Box<request::Parts>,
        upload: Upload,
    ) -> Result<Response<Body>, Failure> {
        if head.method == Method::CONNECT {
            return Err(Failure::BadRequest(
                "CONNECT came inside a tunnel. Use one proxy at a time",
            ));
        }
        if !client.admission().still_admits(client.address, &self.caller) {
            return Err(AccessError::Revoked.into());
        }
        let jar = self.caller.clone().choosing(&head.headers)?.jar()?;
        exchange(client, jar, self.target(client, &head)?, head, upload).await
    }

    fn target(&self, client: &Client, head: &request::Parts) -> Result<Target, Failure> {
        let in_header = client.last_route.named_in_header(&head.headers)?;
        let in_url = client.last_route.named_in_url(&head.uri)?;
        let named = in_url.as_ref().or(in_header.as_ref());

        let mut host = &self.host;
        let mut origin = self.origin.clone();
        if origin.scheme == Scheme::Http {
            // Plain HTTP can prove nothing. So where only Host names the origin, we dial that name.
            if let Some(named) = named.filter(|n| host.ip().is_some() && n.host.ip().is_none()) {
                host = &named.host;
                origin.host = named.host.shared();
            }
            if head.version == Version::HTTP_2 {
                origin.scheme = Scheme::H2c;
            }
        } else if let Some(named) = named.filter(|named| named.host.as_str() == "localhost")
            && host.ip().is_some_and(|ip| ip.is_loopback())
        {
            // It came with no SNI. The origin must prove the name all the same.
            host = &named.host;
            origin.address = Some(std::mem::replace(&mut origin.host, named.host.shared()));
        }
        if let Some(other) = in_url.iter().chain(&in_header).find(|named| named.host != *host) {
            return Err(Failure::Misdirected { tunnel: host.clone(), named: other.host.clone() });
        }
        let authority = match named {
            Some(named) => named.text.clone(),
            None => origin.to_string().try_into().map_err(|_| Failure::Malformed)?,
        };
        Ok(Target { host: host.clone(), origin, authority })
    }
}

fn address_of(host: &Host, port: u16, https: Option<bool>) -> Address<'_> {
    Address { port: Some(port), https, ..Address::of_host(host) }
}
