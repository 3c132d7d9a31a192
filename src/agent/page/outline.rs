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
use super::words::{Numbers, is_about_login, is_about_logout, stable_words};
use crate::wire::Refresh;

/// The longest delay of a refresh that counts as a redirect. A longer one is a page's timer.
const MAX_REFRESH_SECONDS: u64 = 10;
/// The most words on a page that only leads on to another.
const FEW_WORDS: usize = 40;
/// The most words on a page that is a step of a login.
const MANY_WORDS: usize = 200;
/// The most links on a page that is a step of a login. A page with more is the application's own.
const FEW_LINKS: usize = 4;
/// The most words that are collected from one page.
const MAX_WORDS: usize = 600;
/// The length of the longest base URL. Each link may become a copy of the base, so a longer one is
/// cut.
const MAX_BASE: usize = 2048;
/// The length of the longest link that is read.
const MAX_LINK: usize = 8192;
const MAX_ENTRANCES: usize = 16;

/// Matches a script's redirect to a constant URL, such as `location.href = "/next"`.
static SCRIPT_REDIRECT: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(
        r#"location(?:\.href\s*=|\s*=|\.replace\(|\.assign\()\s*["']([^"']+)["']\s*(?:[;)}\n]|$)"#,
    )
    .ok()
});

/// A summary of a page: its forms, its ways to a login and its words.
///
/// A page that offers a logout belongs to a session. Its outline has no login form and no
/// entrances, whatever fields and links the page holds.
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
    /// Whether the page asks for more than the password.
    pub demand: Demand,
    /// Where the page goes by itself, through a refresh or a script.
    pub onward: Option<Onward>,
    /// The links, frames and buttons that lead to a login, best first.
    pub entrances: Vec<Onward>,
    /// The page's words, except those that change from one request to the next.
    pub words: BTreeSet<String>,
    pub offers_logout: bool,
    /// True if the page has a password field that only a script could send, or little but scripts.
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
    /// The form's field has a name such as `otp`.
    Certain(Arc<Form>),
    /// The form's field has a name such as `code`, which other forms have too.
    Likely(Arc<Form>),
    /// The form is the page's only one, and has a single field.
    Possible(Arc<Form>),
}

/// Whether a page asks for more than the password before it lets a session in, such as a one-time
/// code or a new password.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Demand {
    #[default]
    None,
    /// The page has a form for a code or a new password, as a page of settings may have too.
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

/// The number of a page's links, and those that lead to a logout or a login.
#[derive(Default)]
struct Links<'a> {
    count: usize,
    to_logout: Vec<ElementRef<'a>>,
    to_login: Vec<Url>,
}

impl Outline {
    /// Reads the page at `url`. `refresh` is the response's Refresh header. With a `form_action`,
    /// only a form that goes there can be the login form.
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
        // The first tree goes before the second is built, to save memory.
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
        let mut outline = Self {
            forms: forms.into_iter().map(Arc::new).collect(),
            words: words_in(document),
            cut_by: document.cut_by.or(cut_by),
            ..Self::default()
        };
        outline.offers_logout = outline.has_logout(document, links.to_logout);

        outline.onward = outline.find_onward(document, &base, refresh, links.count);
        // A page of status reloads itself, perhaps with a number in its query to get past caches.
        if let Some(Onward::Link(to)) = &outline.onward
            && (to == url || (outline.offers_logout && to.path() == url.path()))
        {
            outline.onward = None;
        }
        // A page that goes on by a script can show a message only by a script too.
        if matches!(outline.onward, Some(Onward::Link(_))) {
            outline.words.extend(words_in_alerts(document));
        }
        outline.code_form = outline.find_code_form();
        outline.demand = outline.find_demand(links.count);
        outline.needs_script = document.all(&["input"]).any(is_password_outside_forms)
            || (outline.is_brief() && scripts_in(document).next().is_some());
        if !outline.offers_logout {
            outline.choose_login_forms(
                form_action,
                is_titled_login(document) || is_about_login(url.path()),
            );
            outline.entrances = outline.find_entrances(document, url, &base, links.to_login);
        }
        // Anybody who can write in a page can put a refresh there, so the page's own login comes
        // first.
        let has_entrance_on_host =
            outline.entrances.first().is_some_and(|way| way.is_on_host_of(url));
        let leaves_host = outline.onward.as_ref().is_some_and(|way| !way.is_on_host_of(url));
        if has_entrance_on_host && leaves_host {
            outline.onward = None;
        }
        // A front page may have the form to register, and only a link to the login.
        let may_be_signup = outline.login_form.as_ref().is_some_and(|form| form.may_be_signup());
        if may_be_signup && !outline.entrances.is_empty() {
            outline.login_form = None;
        }
        outline
    }

    /// Returns the outline of a body that is not HTML, which has nothing but words.
    pub(super) fn of_text(body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        Self { words: first_words(stable_words(&text, Numbers::Skip)), ..Self::default() }
    }

    /// Returns how the page asks for a login, if it does.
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

    /// Returns the form that a login would start with.
    pub(crate) fn first_form(&self) -> Option<&Arc<Form>> {
        self.login_form.as_ref().or(self.user_form.as_ref())
    }

    /// True if `words` covers the whole page, so that two pages with equal words say the same.
    pub(crate) fn has_all_words(&self) -> bool {
        self.words.len() < MAX_WORDS && self.cut_by.is_none()
    }

    fn is_brief(&self) -> bool {
        self.words.len() <= FEW_WORDS
    }

    /// True if a form, a button or one of the links in `logouts` offers a logout.
    fn has_logout<'a>(&self, document: &'a Document, mut logouts: Vec<ElementRef<'a>>) -> bool {
        if self.forms.iter().any(|form| form.is_about(is_about_logout)) {
            return true;
        }
        logouts.extend(
            document.all(&["button"]).filter(|button| is_about_logout(&label_text(*button))),
        );
        logouts.truncate(MAX_ENTRANCES);
        // A session's logout is often in a closed menu. Beside a plain login, though, a hidden one
        // is just a part of the layout that every page has.
        if self.forms.iter().any(|form| form.is_plain_login()) {
            logouts.retain(|logout| !is_inside_hidden(*logout));
        }
        !logouts.is_empty()
    }

    /// Fills in `user_form`, `password_forms`, `login_form` and `rival_form`.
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
            } else if score == best_score && self.is_other_login(form) {
                self.rival_form = Some(form.clone());
            }
        }
    }

    /// True if `form` is no mere copy of the chosen login form. A page often has the same login
    /// twice, as for wide and narrow screens.
    fn is_other_login(&self, form: &Form) -> bool {
        let Some(chosen) = &self.login_form else { return false };
        let is_same_place = match (&chosen.action, &form.action) {
            (Some(first), Some(second)) => {
                first.origin() == second.origin() && first.path() == second.path()
            }
            (None, None) => true,
            _ => false,
        };
        let are_both_logins = chosen.is_about(is_about_login) && form.is_about(is_about_login);
        let do_the_same = chosen.button == form.button && chosen.commands() == form.commands();
        let is_copy = is_same_place && (are_both_logins || do_the_same);
        !is_copy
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

    /// Decides whether the page asks for a one-time code or a new password.
    fn find_demand(&self, link_count: usize) -> Demand {
        let to_fill_in: Vec<_> = self.forms.iter().filter(|form| !form.is_ready()).collect();
        let has_one_form = to_fill_in.len() == 1;
        // A step of a login has one form to fill in, and hardly anything else.
        let is_login_step =
            has_one_form && link_count <= FEW_LINKS && self.words.len() <= MANY_WORDS;

        if let Some(CodeForm::Certain(form)) = &self.code_form {
            let may_be_settings =
                form.sets_up_second_factor() || (self.offers_logout && !is_login_step);
            return if may_be_settings { Demand::Possible } else { Demand::Certain };
        }
        let likely_asks_for_code =
            matches!(self.code_form, Some(CodeForm::Likely(_))) && !self.offers_logout;
        if !is_login_step {
            return if likely_asks_for_code && has_one_form {
                Demand::Possible
            } else {
                Demand::None
            };
        }

        let form = to_fill_in[0];
        if form.has_digit_boxes() {
            Demand::Certain
        } else if !form.is_post() {
            Demand::None
        } else if likely_asks_for_code {
            Demand::Certain
        } else if self.code_form.is_some() || form.sets_password() {
            Demand::Possible
        } else {
            Demand::None
        }
    }

    /// Lists the ways to a login: the given `links`, then frames, then forms with only a button.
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
        // Ways on the page's own host come first, since only they may lead to the password's form.
        entrances.sort_by_key(|way| !way.is_on_host_of(url));
        entrances
    }

    /// Finds where the page goes by itself: by a form that a script submits, by a refresh, or by a
    /// script's redirect.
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
        for script in scripts_in(document) {
            if let Some(groups) = pattern.captures(script)
                && let Some(target) = groups.get(1)
                && let Some(url) = resolve(base, target.as_str())
            {
                return Some(Onward::Link(url));
            }
        }
        None
    }
}

impl Onward {
    pub(crate) fn url(&self) -> Option<&Url> {
        match self {
            Self::Link(url) => Some(url),
            Self::Form(form) => form.action.as_ref(),
        }
    }

    fn is_on_host_of(&self, page: &Url) -> bool {
        self.url().and_then(Url::host) == page.host()
    }
}

/// Returns the URL that the page's relative URLs start from. If the `<base>` or the page's URL is
/// too long, a shorter form of the page's URL takes its place.
fn base_of(document: &Document, url: &Url) -> Option<Url> {
    let named = document.all(&["base"]).find_map(|base| url.join(base.attr("href")?).ok());
    let candidates = [named, Some(url.clone()), url.join(url.path()).ok(), url.join("/").ok()];
    candidates.into_iter().flatten().find(|base| base.as_str().len() <= MAX_BASE)
}

/// Resolves a link, unless it is too long or leads to something other than HTTP.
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

/// Returns the text of each script. A script that is loaded from elsewhere gives an empty text.
fn scripts_in(document: &Document) -> impl Iterator<Item = &str> {
    let onload = document.all(&["body"]).filter_map(|body| body.attr("onload"));
    onload.chain(document.all(&["script"]).map(|script| script.text().next().unwrap_or_default()))
}

/// True if a script seems to submit the page's form. Such a page often has a `<noscript>` with a
/// button.
fn submits_by_script(document: &Document) -> bool {
    scripts_in(document).any(|script| script.contains("submit(") || script.contains("click("))
        || document.all(&["noscript"]).next().is_some()
}

/// Returns the values of the `<meta>` refreshes that a browser with JavaScript would obey.
fn meta_refreshes(document: &Document) -> impl Iterator<Item = &str> {
    document.all(&["meta"]).filter_map(|meta| {
        let is_refresh = meta.attr("http-equiv")?.eq_ignore_ascii_case("refresh");
        let mut ancestors = meta.ancestors().filter_map(ElementRef::wrap);
        let is_fallback = ancestors.any(|ancestor| ancestor.value().name() == "noscript");
        if is_refresh && !is_fallback { meta.attr("content") } else { None }
    })
}

/// Returns the URL in the value of a refresh, if the delay is short enough for a redirect.
fn refresh_target(value: &str) -> Option<&str> {
    let refresh = Refresh::parse(value.as_bytes())?;
    if refresh.seconds > MAX_REFRESH_SECONDS {
        return None;
    }
    value.get(refresh.url)
}

/// True if a `<noscript>` that was parsed as text holds a form, a field or a link.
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

fn is_titled_login(document: &Document) -> bool {
    document.all(&["title"]).any(|title| is_about_login(&label_text(title)))
}

/// Returns the words in the page's calls of `alert(…)`.
fn words_in_alerts(document: &Document) -> BTreeSet<String> {
    let calls = scripts_in(document).flat_map(|script| script.split("alert(").skip(1));
    let messages = calls.filter_map(|call| call.split(')').next());
    first_words(messages.flat_map(|message| stable_words(message, Numbers::Skip)))
}

/// Returns the words of the page's text, outside its scripts and styles.
fn words_in(document: &Document) -> BTreeSet<String> {
    // On a login's own page a number is a clock. On another it may be the count of votes.
    let numbers = if is_titled_login(document) { Numbers::Skip } else { Numbers::Keep };
    let shown_texts = document.html.tree.root().descendants().filter_map(|node| {
        let parent = ElementRef::wrap(node.parent()?)?;
        let is_code = ["script", "style", "noscript"].contains(&parent.value().name());
        if is_code { None } else { node.value().as_text() }
    });
    first_words(shown_texts.flat_map(|text| stable_words(text, numbers)))
}

/// Collects the first `MAX_WORDS` different words.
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
