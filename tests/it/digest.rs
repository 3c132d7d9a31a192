//! Digest authentication with the nonces of devices. `tests/clients/test_auth.py` has real servers.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use md5::{Digest, Md5};

use crate::support::{App, Message, at_once};

/// How a device treats its nonces.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Nonces {
    Reusable,
    SingleUse,
    SingleUseAndSaysStale,
    SingleUseAndNamesTheNext,
}

#[derive(Default)]
struct Device {
    issued: u32,
    /// How often each nonce has been used.
    uses: HashMap<String, u32>,
    /// How many POSTs were carried out.
    carried_out: u32,
}

fn md5(text: String) -> String {
    Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Device {
    fn start(nonces: Nonces, qop: &'static str) -> (App, Arc<Mutex<Self>>) {
        let device = Arc::<Mutex<Self>>::default();
        let shared = device.clone();
        let app = App::start(move |route, request| {
            shared.lock().unwrap().respond(route, request, nonces, qop)
        });
        (app, device)
    }

    fn respond(&mut self, route: &str, request: &Message, nonces: Nonces, qop: &str) -> String {
        let header = request.header("authorization");
        let fields = header.split(", ").filter_map(|field| field.split_once('='));
        let fields: HashMap<_, _> =
            fields.map(|(name, value)| (name, value.trim_matches('"'))).collect();
        let mut is_stale = false;
        if let Some(&nonce) = fields.get("nonce") {
            let mut signed = route.replacen(' ', ":", 1);
            if qop == "auth-int" {
                signed = format!("{signed}:{}", md5(request.body.clone()));
            }
            let secret = md5("ann:Küche:pw&1".into());
            let count = fields["nc"];
            let client_nonce = fields["cnonce"];
            let expected =
                md5(format!("{secret}:{nonce}:{count}:{client_nonce}:{qop}:{}", md5(signed)));
            assert_eq!(fields["response"], expected, "{route}");
            let uses = self.uses.get_mut(nonce).unwrap();
            *uses += 1;
            if *uses == 1 || nonces == Nonces::Reusable {
                if route.starts_with("POST") {
                    self.carried_out += 1;
                }
                if nonces == Nonces::SingleUseAndNamesTheNext {
                    return format!(
                        "200 OK\nAuthentication-Info: nextnonce=\"{}\"",
                        self.new_nonce()
                    );
                }
                return "200 OK".into();
            }
            is_stale = nonces == Nonces::SingleUseAndSaysStale;
        }
        let nonce = self.new_nonce();
        format!(
            "401 No\nX-WWW-Authenticate: Digest realm=\"Küche\" nonce={nonce} qop={qop} stale={is_stale}"
        )
    }

    fn new_nonce(&mut self) -> String {
        self.issued += 1;
        self.uses.insert(self.issued.to_string(), 0);
        self.issued.to_string()
    }
}

#[test]
fn writes_that_come_together_are_each_carried_out_once_whatever_the_nonces() {
    use Nonces::*;
    for nonces in [Reusable, SingleUse, SingleUseAndSaysStale, SingleUseAndNamesTheNext] {
        let (app, device) = Device::start(nonces, "auth");
        let proxy = app.proxy("");
        at_once(6, |_| {
            for _ in 0..5 {
                let response = proxy.connect().post(&app.url("rpc"), "a").unwrap();
                assert_eq!(response.status(), 200, "{nonces:?} {}", proxy.log());
            }
        });
        assert_eq!(device.lock().unwrap().carried_out, 30, "{nonces:?}");
    }
}

#[test]
fn the_next_nonce_spares_a_refusal() {
    let (app, device) = Device::start(Nonces::SingleUseAndNamesTheNext, "auth");
    let proxy = app.proxy("");
    for _ in 0..5 {
        assert_eq!(proxy.get(&app.url("a"), &[]).status(), 200);
    }
    assert_eq!(device.lock().unwrap().uses.values().max(), Some(&1));
}

#[test]
fn the_target_and_the_body_are_signed_as_they_are_sent() {
    let (app, _) = Device::start(Nonces::Reusable, "auth-int");
    let proxy = app.proxy("");
    let response = proxy.connect().post(&app.url("rpc?room=Küche&c={\"on\":1}"), "a body");
    assert_eq!(response.unwrap().status(), 200, "{}", proxy.log());
}
