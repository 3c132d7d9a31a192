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
use super::target::HostAndPort;
use crate::access::{AccessError, Caller};
use crate::agent::{FetchError, Target};
use crate::cookie::{Host, Timestamp};
use crate::observe::{Event, RequestEvent, Topic};
use crate::rules::Address;
use crate::tls::Hello;
use crate::upstream::{Origin, Scheme, Upload};
use crate::wire::{HttpVersion, Stream};

/// How long a client may be silent before we dial the origin to see whether it speaks first. Most
/// clients speak sooner, and their requests can then use a pooled connection.
const CLIENT_HEAD_START: Duration = Duration::from_millis(200);
/// How long a silent client still has to speak, once the origin has turned out to be away.
const SILENT_CLIENT_TIMEOUT: Duration = Duration::from_secs(15);

/// What the requests inside a tunnel have in common.
pub(super) struct Tunnel {
    caller: Caller,
    host: Host,
    origin: Origin,
}

/// What `Tunnel::detect_protocol` found.
struct Detected {
    protocol: Protocol,
    /// A connection to the origin, if one was opened because the client was silent.
    upstream: Option<Stream>,
}

/// Handles a CONNECT request. The origin is dialled later, when the tunnel's protocol is known.
pub(super) async fn open(
    client: &Client,
    caller: Caller,
    head: Box<request::Parts>,
    upload: Upload,
) -> Result<Response<Body>, Failure> {
    let Some(HostAndPort { host, port: Some(port), .. }) =
        client.last_route.named_in_url(&head.uri)?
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

    // hyper hands over the connection only after it has sent the response that we return.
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
        Box::pin(self.handle_request(client, head, upload))
    }
}

impl Tunnel {
    pub(super) fn new(client: &Client, caller: Caller, host: Host, port: u16) -> Self {
        let policy = client.agent.policy.get();
        let rule = policy.sites.rule_for(any_scheme_address(&host, port));
        let mut origin = Origin::new(Scheme::Http, host.shared(), port);
        origin.limits = rule.route.limits;
        origin.connect_to.clone_from(&rule.route.connect_to);
        origin.may_loop_back = client.address.is_loopback();
        Self { caller, host, origin }
    }

    /// Refuses, without connecting, an origin that is known to be forbidden.
    pub(super) async fn screen(&self, client: &Client) -> Result<(), FetchError> {
        let screened = client.agent.upstream.screen(&self.origin).await;
        screened.map_err(|error| FetchError::Upstream(self.origin.clone(), error))
    }

    /// Serves the tunnel as HTTP if it carries that, with or without TLS, and otherwise relays it.
    pub(super) async fn run(mut self, client: &Client, mut stream: Stream) {
        let policy = client.agent.policy.get();
        let port = self.origin.port;
        // A tunnel to a bare address may yet name, in SNI, a host with a rule of its own.
        if self.host.ip().is_none()
            && policy.sites.rule_for(any_scheme_address(&self.host, port)).untouched
        {
            return self.relay(client, stream, None).await;
        }
        // This goes round once for the tunnel's own bytes, and once more for those inside its TLS.
        loop {
            let Some(detected) = self.detect_protocol(client, &mut stream).await else { return };
            let Detected { protocol, upstream } = detected;
            let is_inside_tls = self.origin.scheme == Scheme::Https;
            match protocol {
                Protocol::Http(version) => return self.serve(client, stream, version),
                Protocol::Tls if !is_inside_tls => {}
                Protocol::Tls | Protocol::Other => {
                    return self.relay(client, stream, upstream).await;
                }
            }
            // Some devices take one connection at a time, and the requests will need theirs.
            drop(upstream);

            let tls = &client.server.tls;
            let handshake = tls.accept(client.address, &self.host, stream, |name, hello| {
                self.should_intercept(client, &name, hello).then_some(name)
            });
            match handshake.await {
                Handshake::Done { stream: decrypted, name, version } => {
                    self.switch_to_https(name);
                    let Ok(jar) = self.caller.clone().jar() else { return };
                    let rule = policy.sites.rule_for(https_address(&self.host, port));
                    self.origin.follow(&rule.route, || rule.jars.includes(&jar));
                    match version {
                        Some(version) => return self.serve(client, decrypted, version),
                        None => stream = decrypted,
                    }
                }
                Handshake::Declined(stream) => return self.relay(client, stream, None).await,
                Handshake::Failed { cause } => {
                    return self.publish_failed_handshake(client, &cause);
                }
                Handshake::PortCheck => return,
            }
        }
    }

    /// Publishes an event for a failed handshake. Its client never makes a request, so a watcher
    /// would otherwise see nothing of that client.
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

    /// Waits for either side to speak. Returns `None` if neither does in time, or the client leaves.
    async fn detect_protocol(&self, client: &Client, stream: &mut Stream) -> Option<Detected> {
        let limits = &client.server.limits;
        let mut upstream = None;
        let first_to_speak = async {
            tokio::select! {
                biased;
                protocol = sniff(stream, limits.head_timeout) => protocol.ok(),
                protocol = self.wait_for_origin(client, &mut upstream) => protocol,
            }
        };
        let Ok(Some(protocol)) = timeout(limits.idle_timeout, first_to_speak).await else {
            return None;
        };
        Some(Detected { protocol, upstream })
    }

    /// Dials the origin of a silent client, and returns `Protocol::Other` if the origin speaks first,
    /// as in SMTP. Returns `None`, after a last wait for the client, if the origin is away.
    ///
    /// The connection is put in `upstream`, so that it survives if this future is dropped.
    async fn wait_for_origin(
        &self,
        client: &Client,
        upstream: &mut Option<Stream>,
    ) -> Option<Protocol> {
        sleep(CLIENT_HEAD_START).await;
        tracing::debug!(origin = %self.origin, "the client is silent; dialling the origin");
        match client.agent.upstream.open(&self.origin).await {
            Ok(opened) => {
                let connection = upstream.insert(opened);
                if connection.look_ahead().await.is_ok_and(|count| count > 0) {
                    return Some(Protocol::Other);
                }
                *upstream = None;
                sleep(SILENT_CLIENT_TIMEOUT).await;
            }
            Err(error) => {
                // A client that speaks meanwhile dials again, and gets an error response of its own.
                sleep(SILENT_CLIENT_TIMEOUT).await;
                client.report(FetchError::Upstream(self.origin.clone(), error));
            }
        }
        None
    }

    /// True if we are to decrypt a TLS connection to `name`, and false if we are to relay it.
    fn should_intercept(&self, client: &Client, name: &Host, hello: &Hello) -> bool {
        let port = self.origin.port;
        if !handshake::may_be_http(hello, port) {
            return false;
        }
        if client.agent.policy.get().sites.rule_for(https_address(name, port)).untouched {
            return false;
        }
        if !client.server.tls.interceptor.may_pose_as(name.as_str()) {
            if client.agent.observers.throttle.allows(Topic::Handshake, name) {
                tracing::warn!(host = %name, "relaying TLS without cookies: our CA is limited to other domains");
            }
            return false;
        }
        true
    }

    /// Records that the tunnel carries TLS for `name`.
    ///
    /// A tunnel to a bare address takes that name. We still dial the address, and the origin there
    /// must prove the name.
    fn switch_to_https(&mut self, name: Host) {
        self.origin.scheme = Scheme::Https;
        if self.host.ip().is_some() && name != self.host {
            expect_name_at_address(&mut self.origin, &name);
            self.host = name;
        }
    }

    /// Starts an HTTP server on `stream`, with this tunnel as the handler of its requests.
    fn serve(self, client: &Client, stream: Stream, version: HttpVersion) {
        serve_http(client.tunnelled(), self, stream, version);
    }

    /// Copies bytes both ways between the client and the origin, dialling it if `upstream` is `None`.
    async fn relay(self, client: &Client, mut stream: Stream, upstream: Option<Stream>) {
        tracing::debug!(client = %client.address, origin = %self.origin, "relaying untouched");
        let mut upstream = match upstream {
            Some(upstream) => upstream,
            None => match client.agent.upstream.open(&self.origin).await {
                Ok(upstream) => upstream,
                Err(error) => return client.report(FetchError::Upstream(self.origin, error)),
            },
        };
        tokio::io::copy_bidirectional(&mut stream, &mut upstream).await.ok();
    }

    /// Handles a request that came through the tunnel.
    async fn handle_request(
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
        let jar = self.caller.clone().with_chosen_jar(&head.headers)?.jar()?;
        exchange(client, jar, self.target(client, &head)?, head, upload).await
    }

    /// Works out where a request in the tunnel goes, and refuses one that names another host.
    fn target(&self, client: &Client, head: &request::Parts) -> Result<Target, Failure> {
        let in_header = client.last_route.named_in_header(&head.headers)?;
        let in_url = client.last_route.named_in_url(&head.uri)?;
        let named = in_url.as_ref().or(in_header.as_ref());

        let mut host = &self.host;
        let mut origin = self.origin.clone();
        if origin.scheme == Scheme::Http {
            // Plain HTTP can prove nothing. So where only Host names the origin, we dial that name.
            if let Some(named) = named
                && host.ip().is_some()
                && named.host.ip().is_none()
            {
                host = &named.host;
                origin.host = named.host.shared();
            }
            if head.version == Version::HTTP_2 {
                origin.scheme = Scheme::H2c;
            }
        } else if let Some(named) = named
            && named.host.as_str() == "localhost"
            && host.ip().is_some_and(|ip| ip.is_loopback())
        {
            // The client sent no SNI for `localhost`. The origin must prove the name all the same.
            host = &named.host;
            expect_name_at_address(&mut origin, host);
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

/// Gives `origin`, whose host is an IP address, a name to prove in TLS. The address is still dialled.
fn expect_name_at_address(origin: &mut Origin, name: &Host) {
    let address = std::mem::replace(&mut origin.host, name.shared());
    origin.address = Some(address);
}

/// Returns the key that finds the site rule of a tunnel whose scheme is not known yet.
fn any_scheme_address(host: &Host, port: u16) -> Address<'_> {
    Address { port: Some(port), https: None, ..Address::of_host(host) }
}

/// Returns the key that finds the site rule of a tunnel that carries TLS.
fn https_address(host: &Host, port: u16) -> Address<'_> {
    Address { https: Some(true), ..any_scheme_address(host, port) }
}
