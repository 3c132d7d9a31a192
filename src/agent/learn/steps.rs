//! Choosing the recorded requests that a login needs, and writing each as a step.

use std::collections::{BTreeMap, BTreeSet};

use http::Method;
use http::header::{ACCEPT, CONTENT_TYPE, ORIGIN};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value, json};
use url::Url;

use super::carriers::{Carrier, CarrierContent, capitalised, first_use_of_session};
use super::fields::{
    FieldPlace, RecordedBody, RequestField, body_of, cookies_sent, cookies_set, decoded,
    own_headers,
};
use super::login::{RecordedLogin, Untraced};
use super::opaque::{is_opaque, names_csrf_token};
use super::tracer::{Tracer, reference_to};
use crate::agent::page::{is_about_login, mentions};
use crate::formats::{Recorded, Resource, header_text};

const MAX_STEPS: usize = 12;
/// The names of a value that is exchanged for a session.
const TICKETS: [&str; 7] = ["ticket", "token", "code", "assertion", "saml", "jwt", "grant"];
/// The words in the last segment of a path that gives out sessions or tokens.
const GIVES_SESSIONS: [&str; 9] =
    ["token", "refresh", "auth", "authorize", "session", "callback", "ticket", "csrf", "xsrf"];
/// The bytes that must be percent-encoded in the value of a query's field.
const NOT_IN_VALUE: &AsciiSet =
    &CONTROLS.add(b' ').add(b'&').add(b'#').add(b'+').add(b'%').add(b'=');
const NOT_IN_NAME: &AsciiSet = &NOT_IN_VALUE.add(b'{');
const NOT_IN_SEGMENT: &AsciiSet = &CONTROLS.add(b' ').add(b'/').add(b'#').add(b'?').add(b'%');

/// Writes steps for a recording.
pub(super) struct StepWriter<'w, 'a> {
    pub tracer: &'w mut Tracer<'a>,
    pub carriers: &'w [Carrier],
    /// The page where the recording starts. URLs on its origin are written without the origin.
    pub page: &'w Url,
}

/// The point in a recording where the login ends and the application's own requests begin.
struct SessionStart<'a> {
    login: &'a RecordedLogin<'a>,
    /// The index of the first call that worked with the session.
    first_use: usize,
    /// The index of the request with the one-time code, which still belongs to the login.
    code_request: Option<usize>,
}

impl SessionStart<'_> {
    /// True if the request at `index` may be a write that the application made with its session.
    /// Each login repeats its steps, so such a request must never become one.
    fn may_be_own_write(&self, index: usize) -> bool {
        index >= self.first_use
            && !self.login.recording[index].request.method.is_safe()
            && Some(index) != self.code_request
            && !gives_sessions(self.login, index)
    }
}

impl StepWriter<'_, '_> {
    /// Writes a step for each of `requests`, and for every request that gives a step a value or a
    /// cookie. The steps are returned by their indexes in the recording.
    pub(super) fn write_all(
        &mut self,
        requests: Vec<usize>,
    ) -> Result<BTreeMap<usize, Value>, Untraced> {
        let login = self.tracer.login;
        let first_use = first_use_of_session(login, self.carriers).unwrap_or(usize::MAX);
        // The request with the one-time code may carry the cookie of half a session.
        let code_request = requests
            .iter()
            .copied()
            .find(|&index| login.is_in_session(index) && login.has_code(index));
        let session_start = SessionStart { login, first_use, code_request };
        let mut needed = BTreeSet::from_iter(requests);
        needed.extend(session_cookie_setters(login, first_use));
        needed.retain(|&index| !session_start.may_be_own_write(index));
        let mut steps = BTreeMap::new();
        // Writing a step can add captures and cookies, and so make earlier requests needed too.
        loop {
            needed
                .extend(self.tracer.captures.iter().map(|capture| login.chain_head(capture.index)));
            let Some(&index) = needed.iter().rfind(|index| !steps.contains_key(*index)) else {
                break;
            };
            if needed.len() > MAX_STEPS {
                return Err(Untraced::TooManySteps(MAX_STEPS));
            }
            if session_start.may_be_own_write(index) {
                return Err(Untraced::OwnWrite(login.describe(index)));
            }
            steps.insert(index, self.write(index)?);
            let setters = cookie_setters_for(login, index).into_iter();
            needed.extend(setters.filter(|&setter| !session_start.may_be_own_write(setter)));
        }

        self.add_script_cookies(&mut steps);
        for capture in &self.tracer.captures {
            let Some(step) = steps.get_mut(&login.chain_head(capture.index)) else { continue };
            step["capture"][&capture.name] = capture.table.clone();
        }
        Ok(steps)
    }

    /// Writes the request at `index` as a step, with no captures.
    pub(super) fn write(&mut self, index: usize) -> Result<Value, Untraced> {
        let recorded = &self.tracer.login.recording[index];
        let request = &recorded.request;
        let mut step = json!({"url": self.url(index)?});
        let mut headers = self.headers(index);
        let content_type = header_text(&request.headers, &CONTENT_TYPE);
        match body_of(request) {
            RecordedBody::Nothing => {}
            RecordedBody::Form(fields) => step["form"] = self.form(fields, index)?,
            RecordedBody::Multipart(fields) => step["multipart"] = self.form(fields, index)?,
            RecordedBody::Json(document) => {
                step["json"] = self.json(document, &mut Vec::new(), index)?;
                if !content_type.starts_with("application/json") {
                    headers.insert(
                        "Content-Type".into(),
                        self.text(FieldPlace::Body, content_type, index)?,
                    );
                }
            }
            RecordedBody::Text(text) => {
                step["body"] = self.text(FieldPlace::Body, &text, index)?;
                headers.insert(
                    "Content-Type".into(),
                    self.text(FieldPlace::Body, content_type, index)?,
                );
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

    /// Returns the template for the URL of the request at `index`.
    fn url(&mut self, index: usize) -> Result<String, Untraced> {
        let url = &self.tracer.login.recording[index].request.url;
        let mut template = String::new();
        // Without its origin, a path that starts with `//` would be read as a host.
        if url.origin() != self.page.origin() || url.path().starts_with("//") {
            template = url.origin().ascii_serialization();
        }
        for segment in url.path().split('/').skip(1) {
            let field = RequestField { place: FieldPlace::Path, value: decoded(segment) };
            template += "/";
            template += &escaped(&self.tracer.template(&field, index)?, NOT_IN_SEGMENT);
        }

        let mut pairs = Vec::new();
        for (name, value) in url.query_pairs().into_owned() {
            let field = RequestField { place: FieldPlace::Query(name.clone()), value };
            // A random number with no name, or under `_`, only keeps caches away.
            let is_for_caches = name == "_" || (field.value.is_empty() && is_opaque(&name));
            if !is_for_caches && !self.is_added_by_token(&field) {
                self.check_name(&name, index)?;
                let name = utf8_percent_encode(&name, NOT_IN_NAME).to_string();
                let value = escaped(&self.tracer.template(&field, index)?, NOT_IN_VALUE);
                pairs.push(if value.is_empty() { name } else { format!("{name}={value}") });
            }
        }
        if !pairs.is_empty() {
            template += &format!("?{}", pairs.join("&"));
        }
        Ok(template)
    }

    /// Returns the templates for the headers that the request at `index` needs.
    fn headers(&mut self, index: usize) -> Map<String, Value> {
        let recorded = &self.tracer.login.recording[index];
        let request = &recorded.request;
        let mut headers = Map::new();
        // Some servers respond differently to a page and to a script at one URL.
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
            let field = RequestField { place: FieldPlace::Header(name.clone()), value };
            // A header of no known source is most often a request's id, and is left out. If the
            // site needs that header, the trial of the recipe will fail.
            if !self.is_added_by_token(&field)
                && let Ok(template) = self.tracer.template(&field, index)
            {
                headers.insert(capitalised(&name), template.into());
            }
        }
        headers
    }

    /// Returns a form's table, with a template for each value.
    fn form(&mut self, fields: Vec<(String, String)>, index: usize) -> Result<Value, Untraced> {
        let mut table = Map::new();
        for (name, value) in fields {
            self.check_name(&name, index)?;
            table.insert(name.clone(), self.text(FieldPlace::Form(name), &value, index)?);
        }
        Ok(table.into())
    }

    /// Returns a JSON `value` with a template for each string and number in it. `path` leads to
    /// `value` from the document's root.
    fn json(
        &mut self,
        value: Value,
        path: &mut Vec<String>,
        index: usize,
    ) -> Result<Value, Untraced> {
        let place = FieldPlace::Json(path.clone());
        match value {
            // TOML has no null.
            Value::Null => Ok("{{ none }}".into()),
            Value::Bool(_) => Ok(value),
            Value::String(text) => self.text(place, &text, index),
            Value::Number(number) => {
                let field = RequestField { place, value: number.to_string() };
                let template = self.tracer.template(&field, index)?;
                // An expression that is the whole string keeps its type.
                match template.strip_prefix("{{").and_then(|rest| rest.strip_suffix("}}")) {
                    Some(source) => Ok(format!("{{{{ {} | int }}}}", source.trim()).into()),
                    None => Ok(number.into()),
                }
            }
            Value::Array(items) => {
                let mut written = Vec::new();
                for (position, item) in items.into_iter().enumerate() {
                    path.push(position.to_string());
                    written.push(self.json(item, path, index)?);
                    path.pop();
                }
                Ok(written.into())
            }
            Value::Object(members) => {
                let mut written = Map::new();
                for (key, member) in members {
                    self.check_name(&key, index)?;
                    path.push(key.clone());
                    written.insert(key, self.json(member, path, index)?);
                    path.pop();
                }
                Ok(written.into())
            }
        }
    }

    /// Returns the template for one value of the request at `index`.
    fn text(&mut self, place: FieldPlace, value: &str, index: usize) -> Result<Value, Untraced> {
        Ok(self.tracer.template(&RequestField { place, value: value.into() }, index)?.into())
    }

    /// Fails if a field's name looks new for each login, since a name cannot be a template.
    fn check_name(&self, name: &str, index: usize) -> Result<(), Untraced> {
        if is_opaque(name) {
            let request = self.tracer.login.describe(index);
            return Err(Untraced::Value { field: "the name of a field".into(), request });
        }
        Ok(())
    }

    /// True if one of the recipe's tokens gives a step's request this field.
    fn is_added_by_token(&self, field: &RequestField) -> bool {
        self.carriers.iter().any(|carrier| {
            let is_cookie = matches!(carrier.content, CarrierContent::Cookie(_));
            carrier.field.place == field.place && (is_cookie || carrier.field.value == field.value)
        })
    }

    /// Adds a `set_cookie` for each cookie that the page's script has set from a value that we
    /// capture. It goes to the step that captures the value.
    fn add_script_cookies(&self, steps: &mut BTreeMap<usize, Value>) {
        let login = self.tracer.login;
        for cookie in script_cookies_in(login) {
            if let Some(capture) = self.tracer.capture_of(&cookie.value)
                && let Some(step) = steps.get_mut(&login.chain_head(capture.index))
            {
                step["set_cookie"][cookie.place.name()] = reference_to(&capture.name).into();
            }
        }
    }
}

/// Returns the cookies with random values that requests carried, and that no response had set.
pub(super) fn script_cookies_in(login: &RecordedLogin) -> Vec<RequestField> {
    let mut seen = BTreeSet::new();
    let mut cookies = Vec::new();
    for Recorded { request, response } in login.recording {
        for (name, value) in cookies_sent(request) {
            let value = decoded(&value);
            if is_opaque(&value) && !seen.contains(&value) {
                seen.insert(value.clone());
                cookies.push(RequestField { place: FieldPlace::Form(name), value });
            }
        }
        seen.extend(cookies_set(response).iter().map(|(_, value)| decoded(value)));
    }
    cookies
}

/// Returns the requests whose responses set the cookies that the request at `index` carried.
fn cookie_setters_for(login: &RecordedLogin, index: usize) -> Vec<usize> {
    let earlier = &login.recording[..index];
    if login.may_hide_cookies && !login.is_in_session(index) {
        // The recording shows no cookies, so the last page is taken to have set them.
        let page = earlier.iter().rposition(|recorded| recorded.resource() == Resource::Document);
        return page.map(|page| login.chain_head(page)).into_iter().collect();
    }

    let mut setters = Vec::new();
    for (name, _) in cookies_sent(&login.recording[index].request) {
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

/// Returns the requests after the password's that get the session's cookie in exchange for a
/// ticket, or that load the page which first sets it. No ticket is needed after the request at
/// `first_use`.
fn session_cookie_setters(login: &RecordedLogin, first_use: usize) -> Vec<usize> {
    let Some(start) = login.start else { return Vec::new() };
    let mut names_set = BTreeSet::new();
    let mut setters = Vec::new();
    for index in login.accepted().filter(|&index| index >= start) {
        let head = login.chain_head(index);
        let has_ticket = head <= first_use && sends_ticket(login, start, head);
        for (name, value) in cookies_set(&login.recording[index].response) {
            if !is_opaque(&value) {
                continue;
            }
            let is_new = names_set.insert(name);
            if is_new && (has_ticket || login.recording[head].request.method.is_safe()) {
                setters.push(head);
            }
        }
    }
    setters
}

/// True if the request at `index` sends back a ticket that the page was given since the request at
/// `start`.
fn sends_ticket(login: &RecordedLogin, start: usize, index: usize) -> bool {
    let since_start = &login.recording[start..index.max(start)];
    login.fields[index].iter().any(|field| {
        // A write may echo any id that the page has been given, such as its owner's. So the field
        // or the path must be named for a ticket.
        let name = field.place.name();
        !matches!(field.place, FieldPlace::Header(_))
            && (mentions(name, &TICKETS) || gives_sessions(login, index))
            && !names_csrf_token(name)
            && is_opaque(&field.value)
            && since_start.iter().any(|recorded| response_contains(recorded, &field.value))
    })
}

/// True if the request at `index` goes to a path that is named for logins or tokens.
fn gives_sessions(login: &RecordedLogin, index: usize) -> bool {
    let path = login.recording[index].request.url.path();
    let last_segment = path.rsplit('/').find(|segment| !segment.is_empty()).unwrap_or_default();
    is_about_login(last_segment) || mentions(last_segment, &GIVES_SESSIONS)
}

fn response_contains(recorded: &Recorded, value: &str) -> bool {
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
        text.extend(utf8_percent_encode(before, set));
        text += &reference_to(inside);
        rest = after;
    }
    text + &utf8_percent_encode(rest, set).to_string()
}
