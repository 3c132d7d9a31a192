use std::sync::Arc;

use http::Method;
use http_body_util::BodyExt;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::{Agent, OutboundRequest, Requester};
use crate::config::Config;
use crate::store::{Store, StoreLocation};
use crate::upstream::Upload;

async fn serve(listener: TcpListener) {
    while let Ok((mut tcp, _)) = listener.accept().await {
        let mut head = String::new();
        let mut reader = BufReader::new(&mut tcp);
        while reader.read_line(&mut head).await.unwrap() > 2 {}
        let status = match head.split(' ').nth(1).unwrap() {
            "/login" => "200 OK\r\nSet-Cookie: sid=1",
            _ if !head.contains("sid=1") => "401 No",
            "/" => "302 Found\r\nLocation: /home",
            _ => "200 OK",
        };
        tcp.write_all(format!("HTTP/1.0 {status}\r\n\r\n{head}").as_bytes()).await.unwrap();
    }
}

#[tokio::test]
async fn a_url_is_fetched_through_a_jar_with_a_login_and_a_redirect_and_no_listener() {
    let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", origin.local_addr().unwrap());
    tokio::spawn(serve(origin));
    let rule = format!("[[site]]\nhost = '*'\nfollow_redirects = true\nlogin.url = '{url}login'");
    let config = Config::load_text(&rule);
    let store = Store::open(StoreLocation::Memory, Default::default(), Default::default()).unwrap();
    let agent = Agent::new(config.proxy().unwrap().agent, Arc::new(store), Vec::new(), None);

    let requester = Requester {
        jar: &Default::default(),
        address: [127, 0, 0, 1].into(),
        private_pool: &Arc::default(),
        is_follow_up: false,
        login: None,
        log: None,
        fault: None,
    };
    let request = OutboundRequest::to(&url.parse().unwrap(), Method::GET).unwrap();
    let response = agent.fetch(requester, request, Upload::default()).await.unwrap();
    let page = response.into_body().collect().await.unwrap().to_bytes();
    assert!(page.starts_with(b"GET /home "), "{page:?}");
}
