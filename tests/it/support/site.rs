//! A site with a login URL and one session at a time, which echoes the requests that it accepts.

use std::sync::{Arc, Barrier, Mutex};

use super::{Cli, Jarkeeper, Message, Origin, command};

/// Login keys that post a form to a [`Site`]. [`Site::proxy`] fills in `ORIGIN/` and the password.
pub const FORM_LOGIN: &str =
    "url = 'ORIGIN/login'\nform = { user = 'ann', password = '${PASSWORD}' }";

/// A site whose password is `s&cret`. It echoes a request that has the latest session, and refuses
/// other requests, deleting their cookie as Django does.
pub struct Site {
    pub origin: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The number of the one session that is good.
    session: u32,
    logins: Vec<Message>,
}

impl State {
    /// Records a login, and returns the status and headers of the response.
    fn log_in(&mut self, request: Message, on_wrong_password: &str) -> String {
        let text = format!("{}{}", request.head, request.body);
        self.logins.push(request);
        if text.contains("s%26cret") || text.contains("s&cret") {
            self.session += 1;
            format!("303 See\r\nLocation: /landing\r\nSet-Cookie: sid={}", self.session)
        } else {
            on_wrong_password.into()
        }
    }
}

impl Site {
    /// Starts a site. Each argument is a response's status and any headers, as in `401 No`.
    pub fn start(refusal: &'static str, on_wrong_password: &'static str) -> Self {
        Self::with_hook(refusal, on_wrong_password, |_| {})
    }

    /// Starts a site that holds its 401s back until it has `count` of them to send.
    pub fn refusing_together(count: usize) -> Self {
        let all_arrived = Barrier::new(count);
        Self::with_hook("401 No", "401 No", move |_| {
            all_arrived.wait();
        })
    }

    /// Starts a site that calls `before_refusing` before each refusal, so that a test can delay it.
    pub fn with_hook(
        refusal: &'static str,
        on_wrong_password: &'static str,
        before_refusing: impl Fn(&Message) + Send + Sync + 'static,
    ) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let origin = Origin::http(move |wire, number| {
            loop {
                let request = wire.message()?;
                let session = format!("sid={}", shared.lock().unwrap().session);
                let head = if request.head.contains(" /login") {
                    shared.lock().unwrap().log_in(request, on_wrong_password)
                } else if request.head.contains(" /landing") {
                    "404 None\r\nSet-Cookie: landed=1".into()
                } else if request.header("cookie").split("; ").any(|pair| pair == session) {
                    Origin::reply(wire, number, &request);
                    continue;
                } else {
                    before_refusing(&request);
                    format!("{refusal}\r\nSet-Cookie: sid=; Max-Age=0")
                };
                wire.send(format!("HTTP/1.1 {head}\r\nContent-Length: 4\r\n\r\nsite"));
            }
        });
        Self { origin, state }
    }

    /// Starts a proxy with these keys in its `[[site]]` and its `[site.login]`.
    ///
    /// The proxy finds `password` in the variable `PASSWORD` and in the file `password`.
    pub fn proxy(&self, password: &str, rule: &str, login: &str) -> Jarkeeper {
        self.proxy_with_store(password, rule, login, "sqlite")
    }

    pub fn proxy_with_store(
        &self,
        password: &str,
        rule: &str,
        login: &str,
        store: &str,
    ) -> Jarkeeper {
        let settings = format!("[[site]]\nhost = '*.shop.test'\n{rule}\n[site.login]\n{login}");
        let settings = settings.replace("ORIGIN/", &self.origin.url());
        let cli = Cli::new();
        cli.write("password", format!("{password}\n"));
        let mut serve = command(cli.0.path());
        serve.env("JARKEEPER_CONFIG_TOML", settings).env("PASSWORD", password);
        serve.args(["--log-level", "debug", "--store", store]);
        Jarkeeper::spawn(&mut serve, cli.0)
    }

    pub fn logins(&self) -> usize {
        self.state.lock().unwrap().logins.len()
    }

    /// Returns the request of the last login, which [`Site::logins`] then no longer counts.
    pub fn take_last_login(&self) -> Message {
        self.state.lock().unwrap().logins.pop().unwrap()
    }

    /// Ends the current session.
    pub fn expire(&self) {
        self.state.lock().unwrap().session += 1;
    }

    pub fn post(&self, proxy: &Jarkeeper, body: &str) -> Message {
        proxy.connect().post(&self.origin.url(), body).unwrap()
    }
}
