//! A thermostat whose login is a script, for the guide "Writing a recipe". The password of `admin` is
//! `secret`. Start it with `cargo run --example demo_device`.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use serde_json::{Value, json};

const SALT: &str = "5c1e";
const PASSWORD: &str = "secret";
const MAX_SESSIONS: usize = 2;
const MAX_BODY: u64 = 4096;

#[derive(Default)]
struct Thermostat {
    /// The last nonce that was given out, until a login uses it.
    nonce: Option<String>,
    tokens: HashSet<String>,
}

struct Request {
    /// The method and the path, as in `GET /api/status`.
    route: String,
    token: String,
    json: Value,
}

fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:8001")?;
    println!("The thermostat is at http://{}/", listener.local_addr()?);
    serve(&listener)
}

pub(crate) fn serve(listener: &TcpListener) -> io::Result<()> {
    let mut thermostat = Thermostat::default();
    for connection in listener.incoming() {
        let mut connection = connection?;
        if let Ok(request) = read_request(&connection) {
            let body = thermostat.respond(&request);
            let head = "HTTP/1.0 200 OK\r\nContent-Type: application/json";
            writeln!(connection, "{head}\r\n\r\n{body}").ok();
        }
    }
    Ok(())
}

impl Thermostat {
    fn respond(&mut self, request: &Request) -> Value {
        match request.route.as_str() {
            "GET /api/challenge" => {
                let nonce = self.nonce.insert(random_text());
                json!({ "salt": SALT, "nonce": nonce })
            }
            "POST /api/login" => self.log_in(&request.json),
            _ if !self.tokens.contains(&request.token) => json!({ "code": "no-session" }),
            "POST /api/logout" => {
                self.tokens.remove(&request.token);
                json!({ "code": "ok" })
            }
            _ => json!({ "code": "ok", "temperature": 21 }),
        }
    }

    fn log_in(&mut self, json: &Value) -> Value {
        let Some(nonce) = self.nonce.take() else { return json!({ "code": "no-challenge" }) };
        let password_hash = sha256(&format!("{SALT}{PASSWORD}"));
        let proof = sha256(&format!("{password_hash}{nonce}")).to_uppercase();
        if json["user"] != "admin" || json["proof"] != proof {
            return json!({ "code": "bad-password" });
        }
        if self.tokens.len() == MAX_SESSIONS {
            return json!({ "code": "full" });
        }
        let token = random_text();
        self.tokens.insert(token.clone());
        json!({ "code": "ok", "token": token })
    }
}

fn read_request(connection: &TcpStream) -> io::Result<Request> {
    let mut reader = BufReader::new(connection);
    let mut lines = reader.by_ref().lines().map_while(Result::ok);
    let request_line = lines.next().unwrap_or_default();
    let mut headers = HashMap::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        if let Some((name, value)) = line.split_once(':') {
            headers.insert(name.to_lowercase(), value.trim().to_string());
        }
    }
    let length = headers.get("content-length").and_then(|text| text.parse().ok()).unwrap_or(0);
    let mut body = Vec::new();
    reader.take(MAX_BODY.min(length)).read_to_end(&mut body)?;
    Ok(Request {
        route: request_line.split(" HTTP/").next().unwrap_or_default().into(),
        token: headers.remove("x-token").unwrap_or_default(),
        json: serde_json::from_slice(&body).unwrap_or_default(),
    })
}

fn sha256(text: &str) -> String {
    HEXLOWER.encode(digest(&SHA256, text.as_bytes()).as_ref())
}

fn random_text() -> String {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes).ok();
    HEXLOWER.encode(&bytes)
}
