//! Choosing the recorded requests that a login needs, and writing each as a step.

use std::collections::{BTreeMap, BTreeSet};

use http::Method;
use http::header::{ACCEPT, CONTENT_TYPE, ORIGIN};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value, json};
use url::Url;

use super::carriers::{Carrier, Content, capitalised, first_use_of_session};
use super::fields::{Body, Field, Place, body_of, cookies_sent, cookies_set, decoded, own_headers};
use super::login::{RecordedLogin, Untraced};
use super::opaque::{is_opaque, names_csrf_token};
use super::tracer::Tracer;
use crate::agent::page::{is_about_login, mentions};
use crate::formats::{Recorded, Resource, header_text};

const MAX_STEPS: usize = 12;
/// The names of a value that is exchanged for a session.
const TICKETS: [&str; 7] = ["ticket", "token", "code", "assertion", "saml", "jwt", "grant"];
/// The words in the last segment of a path that gives out sessions or tokens.
const GIVES_SESSIONS: [&str; 9] =
    ["token", "refresh", "auth", "authorize", "session", "callback", "ticket", "csrf", "xsrf"];
/// What the text of a query's value must not hold as it is.
const NOT_IN_VALUE: &AsciiSet =
    &CONTROLS.add(b' ').add(b'&').add(b'#').add(b'+').add(b'%').add(b'=');
const NOT_IN_NAME: &AsciiSet = &NOT_IN_VALUE.add(b'{');
const NOT_IN_SEGMENT: &AsciiSet = &CONTROLS.add(b' ').add(b'/').add(b'#').add(b'?').add(b'%');

/// Writes steps for a recording.
pub(super) struct StepWriter<'w, 'a> {
    pub tracer: &'w mut Tracer<'a>,
    pub carriers: &'w [Carrier],
    /// URLs on this page's origin are written without it.
    pub page: &'w Url,
}

impl StepWriter<'_, '_> {
    /// Writes the steps for `requests`, and for all that those and the tracer's captures need. They
    /// are returned by their places in the recording.
    pub(super) fn write_all(
        &mut self,
        requests: Vec<usize>,
    ) -> Result<BTreeMap<usize, Value>, Untraced> {
        let login = self.tracer.login;
        let first_use = first_use_of_session(login, self.carriers).unwrap_or(usize::MAX);
        // The request with the one-time code may carry the cookie of half a session.
        let code =
            requests.iter().copied().find(|&at| login.is_in_session(at) && login.has_code(at));
        // Each login repeats its steps, so none may be something that the application does with a session.
        let may_be_own_write = |at: usize| {
            at >= first_use
                && !login.recording[at].request.method.is_safe()
                && Some(at) != code
                && !gives_sessions(login, at)
        };
        let mut needed = BTreeSet::from_iter(requests);
        needed.extend(session_cookie_setters(login, first_use));
        needed.retain(|&at| !may_be_own_write(at));
        let mut steps = BTreeMap::new();
        loop {
            needed.extend(self.tracer.captures.iter().map(|capture| login.chain_head(capture.at)));
            let Some(&at) = needed.iter().rfind(|at| !steps.contains_key(*at)) else { break };
            if needed.len() > MAX_STEPS {
                return Err(Untraced::TooManySteps(MAX_STEPS));
            }
            if may_be_own_write(at) {
                return Err(Untraced::OwnWrite(login.describe(at)));
            }
            steps.insert(at, self.write(at)?);
            let setters = cookie_setters_for(login, at).into_iter();
            needed.extend(setters.filter(|&setter| !may_be_own_write(setter)));
        }

        for (step_at, name, template) in self.script_cookies() {
            let Some(step) = steps.get_mut(&step_at) else { continue };
            step["set_cookie"][name] = template.into();
        }
        for capture in &self.tracer.captures {
            let Some(step) = steps.get_mut(&login.chain_head(capture.at)) else { continue };
            step["capture"][&capture.name] = capture.table.clone();
        }
        Ok(steps)
    }

    /// Writes the request at `at` as a step, with no captures.
    pub(super) fn write(&mut self, at: usize) -> Result<Value, Untraced> {
        let recorded = &self.tracer.login.recording[at];
        let request = &recorded.request;
        let mut step = json!({"url": self.url(at)?});
        let mut headers = self.headers(at);
        let content_type = header_text(&request.headers, &CONTENT_TYPE);
        match body_of(request) {
            Body::Nothing => {}
            Body::Form(fields) => step["form"] = self.form(fields, at)?,
            Body::Multipart(fields) => step["multipart"] = self.form(fields, at)?,
            Body::Json(document) => {
                step["json"] = self.json(document, &mut Vec::new(), at)?;
                if !content_type.starts_with("application/json") {
                    headers
                        .insert("Content-Type".into(), self.text(Place::Body, content_type, at)?);
                }
            }
            Body::Text(text) => {
                step["body"] = self.text(Place::Body, &text, at)?;
                headers.insert("Content-Type".into(), self.text(Place::Body, content_type, at)?);
            }
        }
        let usual_method = if request.body.is_empty() { Method::GET } else { Method::POST };
        if request.method != usual_method {
            step["method"] = request.method.as_str().into();
        }
        headers.retain(|_, value| value != "");
        if !headers.is_empty() {
            step["headers"] = headers.into();
        }
        // A login's page may well come with a 401.
        if recorded.response.status.as_u16() >= 400 {
            step["success"] = json!({"status": recorded.response.status.as_u16()});
        }
        Ok(step)
    }

    fn url(&mut self, at: usize) -> Result<String, Untraced> {
        let url = &self.tracer.login.recording[at].request.url;
        let mut template = String::new();
        if url.origin() != self.page.origin() || url.path().starts_with("//") {
            template = url.origin().ascii_serialization();
        }
        for segment in url.path().split('/').skip(1) {
            let field = Field { place: Place::Path, value: decoded(segment) };
            template += "/";
            template += &escaped(&self.tracer.template(&field, at)?, NOT_IN_SEGMENT);
        }

        let mut pairs = Vec::new();
        for (name, value) in url.query_pairs().into_owned() {
            let field = Field { place: Place::Query(name.clone()), value };
            // A random number with no name, or under `_`, only keeps caches away.
            let is_for_caches = name == "_" || (field.value.is_empty() && is_opaque(&name));
            if !is_for_caches && !self.is_added_by_token(&field) {
                self.check_name(&name, at)?;
                let name = utf8_percent_encode(&name, NOT_IN_NAME).to_string();
                let value = escaped(&self.tracer.template(&field, at)?, NOT_IN_VALUE);
                pairs.push(if value.is_empty() { name } else { format!("{name}={value}") });
            }
        }
        if !pairs.is_empty() {
            template += &format!("?{}", pairs.join("&"));
        }
        Ok(template)
    }

    fn headers(&mut self, at: usize) -> Map<String, Value> {
        let recorded = &self.tracer.login.recording[at];
        let request = &recorded.request;
        let mut headers = Map::new();
        // Some servers answer a page and a script differently at one URL.
        if recorded.resource() == Resource::Document {
            headers.insert("Accept".into(), "text/html".into());
        } else if header_text(&request.headers, &ACCEPT).starts_with("application/json") {
            headers.insert("Accept".into(), "application/json".into());
        }
        // `add_origin` sees to this on the page's own origin.
        if request.url.origin() != self.page.origin()
            && let Ok(origin) = Url::parse(header_text(&request.headers, &ORIGIN))
        {
            headers.insert("Origin".into(), origin.origin().ascii_serialization().into());
        }
        for (name, value) in own_headers(request) {
            let field = Field { place: Place::Header(name.clone()), value };
            // A header of no known source is most often a request's id. The proof shows if it was more.
            if !self.is_added_by_token(&field)
                && let Ok(template) = self.tracer.template(&field, at)
            {
                headers.insert(capitalised(&name), template.into());
            }
        }
        headers
    }

    fn form(&mut self, fields: Vec<(String, String)>, at: usize) -> Result<Value, Untraced> {
        let mut table = Map::new();
        for (name, value) in fields {
            self.check_name(&name, at)?;
            table.insert(name.clone(), self.text(Place::Form(name), &value, at)?);
        }
        Ok(table.into())
    }

    fn json(&mut self, value: Value, path: &mut Vec<String>, at: usize) -> Result<Value, Untraced> {
        let place = Place::Json(path.clone());
        match value {
            Value::Null => Ok("{{ none }}".into()),
            Value::Bool(_) => Ok(value),
            Value::String(text) => self.text(place, &text, at),
            Value::Number(number) => {
                let field = Field { place, value: number.to_string() };
                let template = self.tracer.template(&field, at)?;
                // An expression that is the whole string keeps its type.
                match template.strip_prefix("{{").and_then(|it| it.strip_suffix("}}")) {
                    Some(source) => Ok(format!("{{{{ {} | int }}}}", source.trim()).into()),
                    None => Ok(number.into()),
                }
            }
            Value::Array(items) => {
                let mut written = Vec::new();
                for (index, item) in items.into_iter().enumerate() {
                    path.push(index.to_string());
                    written.push(self.json(item, path, at)?);
                    path.pop();
                }
                Ok(written.into())
            }
            Value::Object(members) => {
                let mut written = Map::new();
                for (key, member) in members {
                    self.check_name(&key, at)?;
                    path.push(key.clone());
                    written.insert(key, self.json(member, path, at)?);
                    path.pop();
                }
                Ok(written.into())
            }
        }
    }

    fn text(&mut self, place: Place, value: &str, at: usize) -> Result<Value, Untraced> {
        Ok(self.tracer.template(&Field { place, value: value.into() }, at)?.into())
    }

    /// A field's name cannot be a template, so one that is new for each login is in the way.
    fn check_name(&self, name: &str, at: usize) -> Result<(), Untraced> {
        if is_opaque(name) {
            let request = self.tracer.login.describe(at);
            return Err(Untraced::Value { field: "the name of a field".into(), request });
        }
        Ok(())
    }

    /// Whether one of the recipe's tokens gives a step's request this field.
    fn is_added_by_token(&self, field: &Field) -> bool {
        self.carriers.iter().any(|carrier| {
            let is_cookie = matches!(carrier.content, Content::Cookie(_));
            carrier.field.place == field.place && (is_cookie || carrier.field.value == field.value)
        })
    }

    /// The cookies that the page's script has set from a value that we capture. Each comes with the
    /// step that has the value.
    fn script_cookies(&self) -> Vec<(usize, String, String)> {
        let login = self.tracer.login;
        let mut cookies = Vec::new();
        for field in script_cookies_in(login) {
            if let Some(capture) = self.tracer.capture_of(&field.value) {
                let template = format!("{{{{{}}}}}", capture.name);
                cookies.push((login.chain_head(capture.at), field.place.name().into(), template));
            }
        }
        cookies
    }
}

/// The cookies with random values that requests carried, and that no response had set.
pub(super) fn script_cookies_in(login: &RecordedLogin) -> Vec<Field> {
    let mut seen = BTreeSet::new();
    let mut cookies = Vec::new();
    for Recorded { request, response } in login.recording {
        for (name, value) in cookies_sent(request) {
            let value = decoded(&value);
            if is_opaque(&value) && seen.insert(value.clone()) {
                cookies.push(Field { place: Place::Form(name), value });
            }
        }
        seen.extend(cookies_set(response).iter().map(|(_, value)| decoded(value)));
    }
    cookies
}

/// The requests whose responses set the cookies that the request at `at` carried.
fn cookie_setters_for(login: &RecordedLogin, at: usize) -> Vec<usize> {
    let earlier = &login.recording[..at];
    if login.may_hide_cookies && !login.is_in_session(at) {
        let page = earlier.iter().rposition(|it| it.resource() == Resource::Document);
        return page.map(|page| login.chain_head(page)).into_iter().collect();
    }

    let mut setters = Vec::new();
    for (name, _) in cookies_sent(&login.recording[at].request) {
        // A cookie that is renewed in each response needs only the first.
        let setter = earlier.iter().position(|recorded| {
            cookies_set(&recorded.response).iter().any(|(set, _)| *set == name)
        });
        if let Some(setter) = setter
            && earlier[setter].resource() != Resource::Decoration
        {
            setters.push(login.chain_head(setter));
        }
    }
    setters
}

/// The requests after the password's that get the session's cookie in exchange for a ticket, or
/// that load the page which first sets it. No ticket is needed after the request at `first_use`.
fn session_cookie_setters(login: &RecordedLogin, first_use: usize) -> Vec<usize> {
    let Some(start) = login.start else { return Vec::new() };
    let mut names_set = BTreeSet::new();
    let mut setters = Vec::new();
    for at in login.accepted().filter(|&at| at >= start) {
        let head = login.chain_head(at);
        let has_ticket = head <= first_use
            && login.fields[head].iter().any(|field| {
                // A write may echo any id that the page has been given, such as its owner's.
                let name = field.place.name();
                !matches!(field.place, Place::Header(_))
                    && (mentions(name, &TICKETS) || gives_sessions(login, head))
                    && !names_csrf_token(name)
                    && is_opaque(&field.value)
                    && login.recording[start..head.max(start)]
                        .iter()
                        .any(|it| holds(it, &field.value))
            });
        for (name, value) in cookies_set(&login.recording[at].response) {
            let is_new = is_opaque(&value) && names_set.insert(name);
            if is_new && (has_ticket || login.recording[head].request.method.is_safe()) {
                setters.push(head);
            }
        }
    }
    setters
}

/// Whether the request at `at` goes to a path that is named for logins or tokens.
fn gives_sessions(login: &RecordedLogin, at: usize) -> bool {
    let path = login.recording[at].request.url.path();
    let last_segment = path.rsplit('/').find(|segment| !segment.is_empty()).unwrap_or_default();
    is_about_login(last_segment) || mentions(last_segment, &GIVES_SESSIONS)
}

fn holds(recorded: &Recorded, value: &str) -> bool {
    let headers = recorded.response.headers.values().map(|header| header.as_bytes());
    let mut texts = headers.chain([&recorded.response.body[..]]);
    texts.any(|text| memchr::memmem::find(text, value.as_bytes()).is_some())
}

/// Percent-encodes the text of a template, and leaves its `{{…}}` alone.
fn escaped(template: &str, set: &'static AsciiSet) -> String {
    let mut text = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("{{") {
        let (inside, after) = after.split_once("}}").unwrap_or((after, ""));
        text += &format!("{}{{{{{inside}}}}}", utf8_percent_encode(before, set));
        rest = after;
    }
    text + &utf8_percent_encode(rest, set).to_string()
}
