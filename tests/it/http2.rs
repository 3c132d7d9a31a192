//! HTTP/2 on either side, whatever the other speaks.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::support::{Jarkeeper, Message, Origin, TIMEOUT, Transport, server_config, wait_until};

/// An origin that speaks HTTP/2 alone, and echoes like `Origin::echo`, with trailers. A request
/// for `/hold` notifies `arrived` and waits for `release`.
#[derive(Default)]
struct Http2Origin {
    connections: AtomicUsize,
    arrived: Notify,
    release: Notify,
}

impl Http2Origin {
    /// Returns the origin and its authority.
    async fn start(transport: Transport) -> (Arc<Self>, String) {
        let origin = Arc::<Self>::default();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let authority = format!("www.shop.test:{}", listener.local_addr().unwrap().port());
        let this = origin.clone();
        let acceptor = tokio_rustls::TlsAcceptor::from(server_config(&["h2"]));
        tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                this.connections.fetch_add(1, SeqCst);
                match transport {
                    Transport::Tls => this.serve(acceptor.accept(tcp).await.unwrap()),
                    Transport::Plain => this.serve(tcp),
                }
            }
        });
        (origin, authority)
    }

    fn serve(self: &Arc<Self>, io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let this = self.clone();
        let service = service_fn(move |request| this.clone().respond(request));
        let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        builder.max_header_list_size(1 << 20).max_concurrent_streams(4);
        tokio::spawn(builder.serve_connection(TokioIo::new(io), service));
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> http::Result<Response<impl hyper::body::Body<Data = Bytes, Error = Infallible>>> {
        let (head, body) = request.into_parts();
        if head.uri.path() == "/hold" {
            let released = self.release.notified();
            self.arrived.notify_one();
            released.await;
        }
        let mut fields = String::new();
        for (name, value) in &head.headers {
            fields += &format!("{name}: {}\n", value.to_str().unwrap());
        }
        let body = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
        let text = format!("{} {}\n{fields}\0{body}\0", head.method, head.uri);
        let mut response =
            Response::builder().header("trailer", "sum").header("content-length", text.len());
        for line in head.headers.get_all("x-set") {
            response = response.header("set-cookie", line);
        }
        let mut trailers = HeaderMap::new();
        trailers.insert("sum", "7".parse().unwrap());
        trailers.insert("set-cookie", "late=1".parse().unwrap());
        response.body(Full::from(text).with_trailers(std::future::ready(Some(Ok(trailers)))))
    }
}

type Sender = hyper::client::conn::http2::SendRequest<Full<Bytes>>;

/// Opens a tunnel, and returns an HTTP/2 client that speaks inside it without TLS.
async fn h2c_client(proxy: &Jarkeeper, authority: &str) -> Sender {
    let tcp = proxy.tunnel(authority, &[]).tcp;
    tcp.set_nonblocking(true).unwrap();
    let io = TokioIo::new(TcpStream::from_std(tcp).unwrap());
    let (sender, driver) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(driver);
    sender
}

fn get(url: String, headers: &[(&str, &str)]) -> Request<Full<Bytes>> {
    let mut request = Request::get(url);
    for &(name, value) in headers {
        request = request.header(name, value);
    }
    request.body(Full::default()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_client_version_keeps_a_session_with_every_origin_version() {
    let proxy = Jarkeeper::start(&[]);
    let (h2, authority) = Http2Origin::start(Transport::Tls).await;
    for url in [format!("https://{authority}/"), Origin::https(Origin::echo).url()] {
        for (flag, version) in [("--http1.0", "1"), ("--http1.1", "1.1"), ("--http2", "2")] {
            let port = url.trim_end_matches('/').rsplit(':').next().unwrap();
            let jar = format!("{version}-{port}");
            proxy.curl(&jar, &[flag, "-H", "X-Set: a=1; Secure", &url]);
            let text = proxy.curl(&jar, &[flag, "-d", "up", "-w", "%{http_version}", &url]);
            let seen = Message::echoed(&text);
            assert_eq!(seen.header("cookie"), "a=1", "{flag} {url}");
            assert_eq!(seen.body, "up", "{flag} {url}");
            // curl prints its HTTP version after the echo, where the trailers would be.
            assert_eq!(seen.trailers, version, "{flag} {url}");
        }
    }
    assert_eq!(h2.connections.load(SeqCst), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http_2_origin_may_send_large_heads_and_trailers() {
    let proxy = Jarkeeper::start(&[]);
    let (_, authority) = Http2Origin::start(Transport::Tls).await;
    let url = format!("https://{authority}/a//b?c");
    let lines: Vec<_> =
        (0..150).map(|n| format!("X-Set: c{n}={}; Path=/", "v".repeat(300))).collect();
    proxy.get(&url, &lines.iter().map(String::as_str).collect::<Vec<_>>());
    let response = proxy.get(&url, &["TE: trailers"]);
    let seen = response.echo();
    assert!(seen.head.starts_with(&format!("GET {url}\n")));
    assert_eq!(seen.header("host"), "");
    assert_eq!(seen.all("cookie").flat_map(|field| field.split("; ")).count(), 150);
    assert_eq!(response.trailers, "Sum: 7\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_cookie_has_a_field_and_trailers_lose_set_cookie() {
    let proxy = Jarkeeper::start(&[]);
    let (_, authority) = Http2Origin::start(Transport::Plain).await;
    let mut client = h2c_client(&proxy, &authority).await;
    let url = format!("http://{authority}/");
    client.send_request(get(url.clone(), &[("x-set", "a=jar")])).await.unwrap();
    let request = get(url, &[("cookie", "a=own"), ("cookie", "b=1"), ("cookie", "c=2")]);
    let body = client.send_request(request).await.unwrap().collect().await.unwrap();
    assert_eq!(body.trailers().unwrap().keys().collect::<Vec<_>>(), ["sum"]);
    let seen = Message::echoed(str::from_utf8(&body.to_bytes()).unwrap());
    assert_eq!(seen.header("cookie"), "a=jar | b=1 | c=2");
    let misdirected = client.send_request(get("http://bank.shop.test/".into(), &[])).await;
    assert_eq!(misdirected.unwrap().status(), 421);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_stream_still_stores_its_cookie() {
    let proxy = Jarkeeper::start(&[]);
    let (origin, authority) = Http2Origin::start(Transport::Plain).await;
    let mut client = h2c_client(&proxy, &authority).await;
    let pending = client.send_request(get(format!("http://{authority}/hold"), &[("x-set", "a=1")]));
    origin.arrived.notified().await;
    drop(pending);
    // This round trip follows the reset on the same connection.
    client.send_request(get(format!("http://{authority}/"), &[])).await.unwrap();
    origin.release.notify_waiters();
    let other = Origin::http(Origin::echo);
    wait_until("the cookie", || proxy.cookies(&other.url(), &[]) == "a=1");
}

#[tokio::test(flavor = "multi_thread")]
async fn more_streams_than_an_origin_allows_open_more_connections() {
    let proxy = Jarkeeper::start(&[]);
    let (origin, authority) = Http2Origin::start(Transport::Plain).await;
    let mut client = h2c_client(&proxy, &authority).await;
    let mut in_flight = JoinSet::new();
    for _ in 0..10 {
        in_flight.spawn(client.send_request(get(format!("http://{authority}/hold"), &[])));
        tokio::time::timeout(TIMEOUT, origin.arrived.notified()).await.unwrap();
    }
    origin.release.notify_waiters();
    for response in in_flight.join_all().await {
        assert_eq!(response.unwrap().status(), 200);
    }
    assert_eq!(origin.connections.load(SeqCst), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_uploads_do_not_block_a_clients_other_streams() {
    let proxy = Jarkeeper::start(&[]);
    let (origin, authority) = Http2Origin::start(Transport::Plain).await;
    let mut client = h2c_client(&proxy, &authority).await;
    let mut stalled = JoinSet::new();
    let post = |path, size| {
        Request::post(format!("http://{authority}{path}")).body(vec![b'x'; size].into()).unwrap()
    };
    for _ in 0..8 {
        stalled.spawn(client.send_request(post("/hold", 4 << 20)));
        origin.arrived.notified().await;
    }
    let response = tokio::time::timeout(TIMEOUT, client.send_request(post("/", 1 << 20)));
    assert_eq!(response.await.unwrap().unwrap().status(), 200);
}
