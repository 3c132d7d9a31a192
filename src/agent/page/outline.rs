//! What a person who wants to log in sees on a page.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use regex_lite::Regex;
use scraper::ElementRef;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::document::{Document, Markup, Scripting, form_number, label_text};
use super::form::{Form, Forms, forms_in, is_hidden, is_inside_hidden};
use super::limit::Limit;
use super::words::{is_about_login, is_about_logout, steady_words};
use crate::wire::Refresh;

/// A refresh that takes longer is a page's timer, and no redirect.
const MAX_REFRESH_SECONDS: u64 = 10;
/// A page with more words is more than a stop on the way.
const FEW_WORDS: usize = 40;
/// A page with more words has too much to say for a page of a login.
const MANY_WORDS: usize = 200;
/// A page with more links is a page of the application, and no step of its login.
const FEW_LINKS: usize = 4;
/// No more words than these are collected.
const MAX_WORDS: usize = 600;
/// Each link may become a copy of the base, so a longer one is cut.
const MAX_BASE: usize = 2048;
/// A longer link is not read.
const MAX_LINK: usize = 8192;
const MAX_ENTRANCES: usize = 16;

static SCRIPT_REDIRECT: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(
        r#"location(?:\.href\s*=|\s*=|\.replace\(|\.assign\()\s*["']([^"']+)["']\s*(?:[;)}\n]|$)"#,
    )
    .ok()
});

/// A page that offers a logout belongs to a session. It has no login form and no entrances here,
/// whatever fields and links it holds.
#[derive(Default)]
pub(crate) struct Outline {
    pub forms: Vec<Arc<Form>>,
    /// The forms with one password field that could be a login's.
    pub password_forms: Vec<Arc<Form>>,
    /// The likeliest of `password_forms`.
    pub login_form: Option<Arc<Form>>,
    /// A different form that is just as likely as `login_form`.
    pub rival_form: Option<Arc<Form>>,
    /// The form that asks for a user name alone.
    pub user_form: Option<Arc<Form>>,
    pub code_form: Option<CodeForm>,
    pub demand: Demand,
    /// Where the page goes by itself.
    pub onward: Option<Onward>,
    /// The ways to a login, best first.
    pub entrances: Vec<Onward>,
    /// The page's words, but for those that change from one request to the next.
    pub words: BTreeSet<String>,
    pub offers_logout: bool,
    /// True if it has a password field that only a script could send, or little but scripts.
    pub needs_script: bool,
    /// The limit that left part of the page unread, if any did.
    pub cut_by: Option<Limit>,
}

/// A way from one page to the next that takes no typing.
#[derive(Clone)]
pub(crate) enum Onward {
    Link(Url),
    Form(Arc<Form>),
}

/// A form that asks for a one-time code, and how sure we are of that.
#[derive(Clone)]
pub(crate) enum CodeForm {
    /// Its field has a name such as `otp`.
    Certain(Arc<Form>),
    /// Its field has a name such as `code`, which other forms have too.
    Likely(Arc<Form>),
    /// It is the page's only form, and has a single field.
    Possible(Arc<Form>),
}

/// Whether a page asks for more than the password before it lets a session in, such as a one-time
/// code or a new password.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Demand {
    #[default]
    None,
    /// It has such a form, as a page of settings may have too.
    Possible,
    Certain,
}

/// How a page asks for a login.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Prompt {
    Form,
    Redirect,
    Link,
}

/// What a page's links tell.
#[derive(Default)]
struct Links<'a> {
    count: usize,
    to_logout: Vec<ElementRef<'a>>,
    to_login: Vec<Url>,
}

impl Outline {
    /// `refresh` is the response's header of that name. With a `form_action`, only a form that goes
    /// there can be the login's.
    pub(super) fn of(
        markup: &Markup,
        url: &Url,
        refresh: Option<&str>,
        form_action: Option<&str>,
    ) -> Self {
        let document = markup.parse(Scripting::On).without_templates();
        let outline = Self::of_document(&document, url, refresh, form_action);
        let needs_nothing_more =
            outline.first_form().is_some() || outline.onward.is_some() || outline.offers_logout;
        if needs_nothing_more || !has_fallback(&document) {
            return outline;
        }

        // A script may make the form, and `<noscript>` hold another for clients such as us.
        drop(document);
        let document = markup.parse(Scripting::Off).without_templates();
        let fallback = Self::of_document(&document, url, refresh, form_action);
        if fallback.prompt().is_some() { fallback } else { outline }
    }

    fn of_document(
        document: &Document,
        url: &Url,
        refresh: Option<&str>,
        form_action: Option<&str>,
    ) -> Self {
        let Some(base) = base_of(document, url) else { return Self::default() };
        let Forms { forms, cut_by } = forms_in(document, url, &base);
        let links = links_in(document, url, &base);
        let is_titled_login =
            document.all(&["title"]).any(|title| is_about_login(&label_text(title)));
        let mut outline = Self {
            forms: forms.into_iter().map(Arc::new).collect(),
            // On a login's own page a number is a clock. On another it may be the count of votes.
            words: words_in(document, !is_titled_login),
            cut_by: document.cut_by.or(cut_by),
            ..Self::default()
        };
        outline.offers_logout = outline.find_logout(document, links.to_logout);

        outline.onward = outline.find_onward(document, &base, refresh, links.count);
        // A page of status reloads itself, perhaps with a number in its query to get past caches.
        if let Some(Onward::Link(to)) = &outline.onward
            && (to == url || (outline.offers_logout && to.path() == url.path()))
        {
            outline.onward = None;
        }
        // A page that goes on by a script can show a message only by a script too.
        if matches!(outline.onward, Some(Onward::Link(_))) {
            let alerts = scripts_in(document).flat_map(|script| script.split("alert(").skip(1));
            let messages = alerts.filter_map(|rest| rest.split(')').next());
            outline.words.extend(first_words(messages.flat_map(|text| steady_words(text, false))));
        }
        outline.code_form = outline.find_code_form();
        outline.demand = outline.find_demand(links.count);
        outline.needs_script = document.all(&["input"]).any(is_password_outside_forms)
            || (outline.is_brief() && scripts_in(document).next().is_some());
        if !outline.offers_logout {
            outline.choose_login_forms(form_action, is_titled_login || is_about_login(url.path()));
            outline.entrances = outline.find_entrances(document, url, &base, links.to_login);
        }
        // Anybody who can write in a page can put a refresh there, so the page's own login comes first.
        if outline.entrances.first().and_then(Onward::url).is_some_and(|it| it.host() == url.host())
        {
            outline.onward.take_if(|way| way.url().and_then(Url::host) != url.host());
        }
        // A front page may have the form to register, and only a link to the login.
        if !outline.entrances.is_empty() {
            outline.login_form.take_if(|form| form.may_be_signup());
        }
        outline
    }

    /// The outline of a body that is not HTML, which has nothing but words.
    pub(super) fn of_text(body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        Self { words: first_words(steady_words(&text, false)), ..Self::default() }
    }

    pub(crate) fn prompt(&self) -> Option<Prompt> {
        if self.first_form().is_some() {
            Some(Prompt::Form)
        } else if self.onward.is_some() {
            Some(Prompt::Redirect)
        } else if !self.entrances.is_empty() {
            Some(Prompt::Link)
        } else {
            None
        }
    }

    /// The form that a login would start with.
    pub(crate) fn first_form(&self) -> Option<&Arc<Form>> {
        self.login_form.as_ref().or(self.user_form.as_ref())
    }

    /// Whether `words` stands for the whole page, so that pages with equal words say the same.
    pub(crate) fn has_all_words(&self) -> bool {
        self.words.len() < MAX_WORDS && self.cut_by.is_none()
    }

    fn is_brief(&self) -> bool {
        self.words.len() <= FEW_WORDS
    }

    fn find_logout<'a>(&self, document: &'a Document, mut logouts: Vec<ElementRef<'a>>) -> bool {
        if self.forms.iter().any(|form| form.is_about(is_about_logout)) {
            return true;
        }
        logouts.extend(document.all(&["button"]).filter(|it| is_about_logout(&label_text(*it))));
        logouts.truncate(MAX_ENTRANCES);
        // A session's logout is often in a closed menu. Beside a plain login, though, a hidden one
        // is just a part of the layout that every page has.
        if self.forms.iter().any(|form| form.is_plain_login()) {
            logouts.retain(|logout| !is_inside_hidden(*logout));
        }
        !logouts.is_empty()
    }

    fn choose_login_forms(&mut self, form_action: Option<&str>, is_on_login_page: bool) {
        let mut best_score = i32::MIN;
        for form in &self.forms {
            if form_action.is_some_and(|ending| !form.goes_to(ending)) {
                continue;
            }
            if self.user_form.is_none() && form.asks_for_user(is_on_login_page) {
                self.user_form = Some(form.clone());
            }
            let Some(score) = form.login_score() else { continue };
            self.password_forms.push(form.clone());
            if score > best_score {
                best_score = score;
                self.login_form = Some(form.clone());
                self.rival_form = None;
            } else if score == best_score && self.differs_from_login_form(form) {
                self.rival_form = Some(form.clone());
            }
        }
    }

    /// A page often has the same login twice, as for wide and narrow screens.
    fn differs_from_login_form(&self, form: &Form) -> bool {
        self.login_form.as_ref().is_some_and(|chosen| {
            let is_same_place = chosen.action.as_ref().map(Url::path)
                == form.action.as_ref().map(Url::path)
                && chosen.action.as_ref().map(Url::origin) == form.action.as_ref().map(Url::origin);
            let are_both_logins = chosen.is_about(is_about_login) && form.is_about(is_about_login);
            let do_the_same = chosen.button == form.button && chosen.commands() == form.commands();
            !is_same_place || !(are_both_logins || do_the_same)
        })
    }

    fn find_code_form(&self) -> Option<CodeForm> {
        if self.words.len() > MANY_WORDS {
            return None;
        }
        if let Some(form) = self.forms.iter().find(|form| form.surely_asks_for_code()) {
            return Some(CodeForm::Certain(form.clone()));
        }
        if let Some(form) = self.forms.iter().find(|form| form.code().is_some()) {
            return Some(CodeForm::Likely(form.clone()));
        }
        match &self.forms[..] {
            [form] if !self.offers_logout && form.is_post() && form.lone_field().is_some() => {
                Some(CodeForm::Possible(form.clone()))
            }
            _ => None,
        }
    }

    fn find_demand(&self, link_count: usize) -> Demand {
        let mut to_fill_in = self.forms.iter().filter(|form| !form.is_ready());
        let only_form = if to_fill_in.clone().count() == 1 { to_fill_in.next() } else { None };
        // A step of a login has one form to fill in, and hardly anything else.
        let step = only_form.filter(|_| link_count <= FEW_LINKS && self.words.len() <= MANY_WORDS);
        match (&self.code_form, step) {
            (Some(CodeForm::Certain(form)), _) if form.sets_up_second_factor() => Demand::Possible,
            (Some(CodeForm::Certain(_)), Some(_)) => Demand::Certain,
            (Some(CodeForm::Certain(_)), None) if !self.offers_logout => Demand::Certain,
            (Some(CodeForm::Certain(_)), None) => Demand::Possible,
            (_, Some(form)) if form.has_digit_boxes() => Demand::Certain,
            (_, Some(form)) if !form.is_post() => Demand::None,
            (Some(CodeForm::Likely(_)), Some(_)) if !self.offers_logout => Demand::Certain,
            (Some(_), Some(_)) => Demand::Possible,
            (Some(CodeForm::Likely(_)), None) if !self.offers_logout && only_form.is_some() => {
                Demand::Possible
            }
            (None, Some(form)) if form.sets_password() => Demand::Possible,
            _ => Demand::None,
        }
    }

    fn find_entrances(
        &self,
        document: &Document,
        url: &Url,
        base: &Url,
        links: Vec<Url>,
    ) -> Vec<Onward> {
        let frames = document
            .all(&["frame", "iframe"])
            .filter_map(|frame| resolve(base, frame.attr("src")?))
            .filter(|frame| {
                is_about_login(frame.path())
                    || (self.words.is_empty() && frame.origin() == url.origin())
            });
        let buttons =
            self.forms.iter().filter(|form| form.is_ready() && form.is_about(is_about_login));
        let ways = links.into_iter().chain(frames).map(Onward::Link);
        let mut entrances: Vec<_> =
            ways.chain(buttons.cloned().map(Onward::Form)).take(MAX_ENTRANCES).collect();
        // Those on the page's own host come first, since only they may lead to the password's form.
        entrances.sort_by_key(|way| way.url().and_then(Url::host) != url.host());
        entrances
    }

    fn find_onward(
        &self,
        document: &Document,
        base: &Url,
        refresh: Option<&str>,
        link_count: usize,
    ) -> Option<Onward> {
        if let [form] = &self.forms[..]
            && self.is_brief()
            && form.is_ready()
            && !self.offers_logout
            && submits_by_script(document)
        {
            return Some(Onward::Form(form.clone()));
        }
        for value in refresh.into_iter().chain(meta_refreshes(document)) {
            if let Some(url) = refresh_target(value).and_then(|target| resolve(base, target)) {
                return Some(Onward::Link(url));
            }
        }
        // A script's redirect counts only on a page that has nothing else to offer.
        if !self.forms.is_empty() || !self.is_brief() || link_count > 1 {
            return None;
        }
        let pattern = SCRIPT_REDIRECT.as_ref()?;
        scripts_in(document)
            .find_map(|script| resolve(base, pattern.captures(script)?.get(1)?.as_str()))
            .map(Onward::Link)
    }
}

impl Onward {
    pub(crate) fn url(&self) -> Option<&Url> {
        match self {
            Self::Link(url) => Some(url),
            Self::Form(form) => form.action.as_ref(),
        }
    }
}

/// The URL that the page's relative URLs start from.
fn base_of(document: &Document, url: &Url) -> Option<Url> {
    let named = document.all(&["base"]).find_map(|base| url.join(base.attr("href")?).ok());
    let candidates = [named, Some(url.clone()), url.join(url.path()).ok(), url.join("/").ok()];
    candidates.into_iter().flatten().find(|base| base.as_str().len() <= MAX_BASE)
}

fn resolve(base: &Url, link: &str) -> Option<Url> {
    if link.len() > MAX_LINK {
        return None;
    }
    base.join(link.trim()).ok().filter(|url| url.scheme().starts_with("http"))
}

fn links_in<'a>(document: &'a Document, url: &Url, base: &Url) -> Links<'a> {
    let mut links = Links::default();
    for link in document.all(&["a"]) {
        let Some(target) = link.attr("href").and_then(|href| resolve(base, href)) else { continue };
        let text = label_text(link);
        links.count += 1;
        let is_logout = is_about_logout(&text) || is_about_logout(&target[Position::BeforePath..]);
        // Some sites have the same menu for everybody, and hide what does not apply.
        if is_logout && !is_hidden(link) {
            links.to_logout.push(link);
        }
        // The query is left out, since it often names the page to come back to.
        let is_to_login = text.split(' ').count() <= 5
            && (is_about_login(&text) || is_about_login(target.path()));
        if is_to_login && target != *url && links.to_login.len() < MAX_ENTRANCES {
            links.to_login.push(target);
        }
    }
    links
}

/// The text of each script. One that is loaded from elsewhere gives an empty text.
fn scripts_in(document: &Document) -> impl Iterator<Item = &str> {
    let onload = document.all(&["body"]).filter_map(|body| body.attr("onload"));
    onload.chain(document.all(&["script"]).map(|script| script.text().next().unwrap_or_default()))
}

fn submits_by_script(document: &Document) -> bool {
    scripts_in(document).any(|script| script.contains("submit(") || script.contains("click("))
        || document.all(&["noscript"]).next().is_some()
}

/// The values of the refreshes that a browser with JavaScript would heed.
fn meta_refreshes(document: &Document) -> impl Iterator<Item = &str> {
    document.all(&["meta"]).filter_map(|meta| {
        let is_refresh = meta.attr("http-equiv")?.eq_ignore_ascii_case("refresh");
        let mut ancestors = meta.ancestors().filter_map(ElementRef::wrap);
        let is_fallback = ancestors.any(|ancestor| ancestor.value().name() == "noscript");
        if is_refresh && !is_fallback { meta.attr("content") } else { None }
    })
}

fn refresh_target(value: &str) -> Option<&str> {
    let refresh = Refresh::parse(value.as_bytes())?;
    if refresh.seconds > MAX_REFRESH_SECONDS {
        return None;
    }
    value.get(refresh.url)
}

/// Whether a `<noscript>` that was parsed as text holds a form, a field or a link.
fn has_fallback(document: &Document) -> bool {
    document.all(&["noscript"]).flat_map(|element| element.text()).any(|text| {
        let text = text.to_ascii_lowercase();
        ["<form", "<input", "<a "].iter().any(|tag| text.contains(tag))
    })
}

fn is_password_outside_forms(input: ElementRef) -> bool {
    input.attr("type").is_some_and(|kind| kind.eq_ignore_ascii_case("password"))
        && form_number(input).is_none()
}

fn words_in(document: &Document, with_numbers: bool) -> BTreeSet<String> {
    let shown_texts = document.html.tree.root().descendants().filter_map(|node| {
        let parent = ElementRef::wrap(node.parent()?)?;
        let is_code = ["script", "style", "noscript"].contains(&parent.value().name());
        if is_code { None } else { node.value().as_text() }
    });
    first_words(shown_texts.flat_map(|text| steady_words(text, with_numbers)))
}

fn first_words(all: impl Iterator<Item = String>) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    for word in all {
        words.insert(word);
        if words.len() == MAX_WORDS {
            break;
        }
    }
    words
}
