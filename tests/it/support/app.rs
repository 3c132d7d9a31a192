//! An application on loopback, written as one function.

use std::sync::{Arc, Mutex};

use super::{Jarkeeper, Message, Origin};

/// An origin that records the requests that it gets.
pub struct App {
    pub origin: Origin,
    seen: Arc<Mutex<Vec<String>>>,
}

impl App {
    /// Starts an application whose responses come from `respond`.
    ///
    /// `respond` gets the method and the target, as in `GET /a`, and the request. It returns the
    /// status, any headers, and after an empty line the body, as in `"200 OK\nA: 1\n\nbody"`.
    pub fn start(respond: impl Fn(&str, &Message) -> String + Send + Sync + 'static) -> Self {
        let seen = Arc::<Mutex<Vec<String>>>::default();
        let log = seen.clone();
        let origin = Origin::http(move |wire, _| {
            loop {
                let request = wire.message()?;
                let route = request.head.split(" HTTP/").next().unwrap();
                log.lock().unwrap().push(format!("{route} {}", request.body).trim_end().into());
                let text = respond(route, &request);
                let (head, body) = text.split_once("\n\n").unwrap_or((&text, ""));
                let head = head.replace('\n', "\r\n");
                wire.send(format!(
                    "HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}",
                    body.len()
                ));
            }
        });
        Self { origin, seen }
    }

    pub fn url(&self, path: &str) -> String {
        self.origin.url() + path
    }

    /// Starts a proxy whose one rule is that of [`App::rule`].
    pub fn proxy(&self, keys: &str) -> Jarkeeper {
        Jarkeeper::with_settings(&self.rule(keys))
    }

    /// Returns a site rule with a `page`, the user `ann`, the password `pw&1` and these login keys.
    pub fn rule(&self, keys: &str) -> String {
        format!(
            "[[site]]\nhost = '*'\n[site.login]\npage = '{}'\nuser = 'ann'\npassword = 'pw&1'\n{keys}",
            self.url("home")
        )
    }

    /// Returns the requests so far that start with `start`, each with its body.
    pub fn seen(&self, start: &str) -> Vec<String> {
        self.seen.lock().unwrap().iter().filter(|line| line.starts_with(start)).cloned().collect()
    }
}
