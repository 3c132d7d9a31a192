//! An application on loopback, written as one function.

use std::sync::{Arc, Mutex};

use super::{Jarkeeper, Message, Origin};

pub struct App {
    pub origin: Origin,
    seen: Arc<Mutex<Vec<String>>>,
}

impl App {
    /// `answer` gets the method and the target, as in `GET /a`, and gives the status line's end,
    /// any headers, and after an empty line the body.
    pub fn start(answer: impl Fn(&str, &Message) -> String + Send + Sync + 'static) -> Self {
        let seen = Arc::<Mutex<Vec<String>>>::default();
        let log = seen.clone();
        let origin = Origin::http(move |wire, _| {
            loop {
                let request = wire.message()?;
                let route = request.head.split(" HTTP/").next().unwrap();
                log.lock().unwrap().push(format!("{route} {}", request.body).trim_end().into());
                let text = answer(route, &request);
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

    /// A proxy whose one rule has these login keys, after a `page` and the password `pw&1`.
    pub fn proxy(&self, keys: &str) -> Jarkeeper {
        Jarkeeper::with_settings(&self.rule(keys))
    }

    pub fn rule(&self, keys: &str) -> String {
        format!(
            "[[site]]\nhost = '*'\n[site.login]\npage = '{}'\nuser = 'ann'\npassword = 'pw&1'\n{keys}",
            self.url("home")
        )
    }

    /// The requests so far that start with `start`, each with its body.
    pub fn seen(&self, start: &str) -> Vec<String> {
        self.seen.lock().unwrap().iter().filter(|line| line.starts_with(start)).cloned().collect()
    }
}
