//! A site with a login form and real sessions, whose single pages a test can replace.

use std::sync::{Arc, Condvar, Mutex};

use super::{App, Jarkeeper, Message, TIMEOUT};

pub const LOGIN_FORM: &str = "<form method=post action=/login><input name=user>\
    <input type=password name=password><button>Sign in</button></form>";

/// A site whose `/login` has the form. Any other path is private, and refuses with a redirect there.
pub struct Portal {
    pub app: App,
    sessions: Arc<Mutex<Sessions>>,
}

/// The sessions given out so far. Only those from `oldest_alive` to `count` are good.
#[derive(Default)]
struct Sessions {
    count: u32,
    oldest_alive: u32,
}

/// A request, as a page of the test's own sees it.
pub struct Visit<'a> {
    /// The method and the target, as in `GET /a`.
    pub route: &'a str,
    pub request: &'a Message,
    pub is_logged_in: bool,
}

/// Lets a mock's page wait until the test goes on.
#[derive(Clone, Default)]
pub struct Signal(Arc<SignalState>);

#[derive(Default)]
struct SignalState {
    is_given: Mutex<bool>,
    changed: Condvar,
}

impl Portal {
    pub fn start() -> Self {
        Self::with(|_| None)
    }

    /// Starts a portal that refuses every login with a 401.
    pub fn refusing_logins() -> Self {
        Self::with(|visit| (visit.route == "POST /login").then(|| "401 No".into()))
    }

    /// Starts a portal whose logins finish only once the returned signal is given.
    pub fn with_slow_login() -> (Self, Signal) {
        let may_finish = Signal::default();
        let finish = may_finish.clone();
        let portal = Self::with(move |visit| {
            if visit.route == "POST /login" {
                finish.wait();
            }
            None
        });
        (portal, may_finish)
    }

    /// Starts a portal with pages of the test's own.
    ///
    /// `own_page` may return a response, in the form that [`App`] takes, in place of the usual one.
    pub fn with(own_page: impl Fn(&Visit) -> Option<String> + Send + Sync + 'static) -> Self {
        let sessions = Arc::<Mutex<Sessions>>::default();
        let shared = sessions.clone();
        let app = App::start(move |route, request| {
            let cookies = request.header("cookie");
            let given =
                cookies.split("; ").find_map(|pair| pair.strip_prefix("sid=")?.parse().ok());
            let oldest_alive = shared.lock().unwrap().oldest_alive;
            let is_logged_in = given.is_some_and(|number: u32| number >= oldest_alive);
            if let Some(response) = own_page(&Visit { route, request, is_logged_in }) {
                return response;
            }
            match route {
                "POST /login" if request.body.contains("password=pw%261") => {
                    let mut sessions = shared.lock().unwrap();
                    sessions.count += 1;
                    format!("303 See\nLocation: /home\nSet-Cookie: sid={}; Path=/", sessions.count)
                }
                "GET /login" | "POST /login" => format!("200 OK\n\n{LOGIN_FORM}"),
                _ if is_logged_in => "200 OK\n\nprivate".into(),
                _ => "302 Found\nLocation: /login".into(),
            }
        });
        Self { app, sessions }
    }

    pub fn end_sessions(&self) {
        let mut sessions = self.sessions.lock().unwrap();
        sessions.oldest_alive = sessions.count + 1;
    }

    /// Returns the rule of [`App::rule`], for every jar.
    pub fn rule(&self, keys: &str) -> String {
        self.app.rule(keys).replace("[site.login]", "jars = '*'\n[site.login]")
    }

    pub fn proxy(&self, keys: &str) -> Jarkeeper {
        Jarkeeper::with_settings(&self.rule(keys))
    }

    pub fn get(&self, proxy: &Jarkeeper, path: &str, jar: &str) -> Message {
        proxy.get(&self.app.url(path), &[&format!("X-Cookie-Jar: {jar}")])
    }

    pub fn logins(&self) -> usize {
        self.app.seen("POST /login").len()
    }
}

impl Signal {
    pub fn give(&self) {
        *self.0.is_given.lock().unwrap() = true;
        self.0.changed.notify_all();
    }

    pub fn is_given(&self) -> bool {
        *self.0.is_given.lock().unwrap()
    }

    /// Waits until the signal is given, for at most [`TIMEOUT`].
    pub fn wait(&self) {
        let given = self.0.is_given.lock().unwrap();
        drop(self.0.changed.wait_timeout_while(given, TIMEOUT, |is_given| !*is_given));
    }
}
