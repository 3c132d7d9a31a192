//! What a person who wants to log in sees on a page.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex_lite::Regex;
use scraper::ElementRef;
use url::Url;

use super::document::{Document, form_number};
use super::form::{Form, forms_in, text_of};
use super::words::{is_about_login, is_about_logout, steady_words};

/// A refresh that takes longer is a page's timer, and no redirect.
const MAX_REFRESH_SECONDS: f32 = 10.0;
/// A page with more words is more than a stop on the way.
const FEW_WORDS: usize = 40;
const MANY_WORDS: usize = 200;
/// Each link may become a copy of the base, so a longer one is cut.
const MAX_BASE: usize = 2048;

static SCRIPT_REDIRECT: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(
        r#"location(?:\.href\s*=|\s*=|\.replace\(|\.assign\()\s*["']([^"']+)["']\s*(?:[;)}\n]|$)"#,
    )
    .ok()
});

#[derive(Default)]
pub(crate) struct Outline {
    /// The form that asks for a password, if the page does not look logged in.
    pub login_form: Option<Form>,
    /// The form that asks for a user name alone, likewise.
    pub user_form: Option<Form>,
    pub forms: Vec<Form>,
    /// Where the page goes by itself.
    pub onward: Option<Onward>,
    /// The ways to a login, best first, if the page does not look logged in.
    pub entrances: Vec<Onward>,
    pub words: BTreeSet<String>,
    /// A password field that only a script could send, or little but scripts.
    pub needs_script: bool,
    pub is_cut: bool,
    /// Whether it offers a logout.
    pub is_inside: bool,
}

#[derive(Clone)]
pub(crate) enum Onward {
    Link(Url),
    Form(Box<Form>),
}

/// How a page asks for a login.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Prompt {
    Form,
    Redirect,
    Link,
}

impl Outline {
    pub(crate) fn prompt(&self) -> Option<Prompt> {
        match self {
            _ if self.login_form.is_some() || self.user_form.is_some() => Some(Prompt::Form),
            _ if self.onward.is_some() => Some(Prompt::Redirect),
            _ => (!self.entrances.is_empty()).then_some(Prompt::Link),
        }
    }

    /// Whether it has too much to say for a page of a login.
    pub(crate) fn is_busy(&self) -> bool {
        self.words.len() > MANY_WORDS
    }

    /// `refresh` is the response's header of that name.
    pub(super) fn of(document: &Document, url: &Url, refresh: Option<&str>) -> Self {
        let named = document.all(&["base"]).find_map(|base| url.join(base.attr("href")?).ok());
        let mut bases = [named, Some(url.clone()), url.join(url.path()).ok(), url.join("/").ok()]
            .into_iter()
            .flatten();
        let Some(base) = bases.find(|base| base.as_str().len() <= MAX_BASE) else {
            return Self::default();
        };
        let resolve =
            |link: &str| base.join(link.trim()).ok().filter(|url| url.scheme().starts_with("http"));
        let forms = forms_in(document, url, &base);
        let is_titled_login = document.all(&["title"]).any(|title| is_about_login(&text_of(title)));
        // On a login's own page a number is a clock. On another it may be the count of votes.
        let words = words_in(document, !is_titled_login);
        let is_brief = words.len() <= FEW_WORDS;

        // What follows `?` is often the page to come back to, so it counts only as a last resort.
        let links: Vec<_> = document
            .all(&["a"])
            .filter_map(|link| Some((resolve(link.attr("href")?)?, text_of(link))))
            .collect();
        let is_logout = |(url, text): &(Url, String)| {
            is_about_logout(text) || is_about_logout(&url[url::Position::BeforePath..])
        };
        let is_inside =
            links.iter().any(is_logout) || forms.iter().any(|form| form.is_about(is_about_logout));
        let is_entrance = |(to, text): &&(Url, String)| {
            to != url
                && text.split(' ').count() <= 5
                && (is_about_login(text) || is_about_login(to.path()))
        };
        let frames =
            document.all(&["frame", "iframe"]).filter_map(|frame| resolve(frame.attr("src")?));
        let frames = frames.filter(|frame| {
            is_about_login(frame.path()) || (words.is_empty() && frame.origin() == url.origin())
        });
        let buttons = forms.iter().filter(|form| form.is_ready() && form.is_about(is_about_login));
        let mut entrances: Vec<_> = links
            .iter()
            .filter(is_entrance)
            .map(|(url, _)| url.clone())
            .chain(frames)
            .map(Onward::Link)
            .collect();
        entrances.extend(buttons.cloned().map(|form| Onward::Form(Box::new(form))));
        entrances.retain(|_| !is_inside);

        let onload =
            document.all(&["body"]).filter_map(|body| body.attr("onload")).map(String::from);
        let scripts: Vec<String> =
            onload.chain(document.all(&["script"]).map(|it| it.text().collect())).collect();
        let is_refresh = |meta: &ElementRef| {
            meta.attr("http-equiv").is_some_and(|name| name.eq_ignore_ascii_case("refresh"))
        };
        let is_fallback = |meta: &ElementRef| {
            meta.ancestors().filter_map(ElementRef::wrap).any(|it| it.value().name() == "noscript")
        };
        let mut refreshes = refresh.into_iter().chain(
            document
                .all(&["meta"])
                .filter(is_refresh)
                .filter(|meta| !is_fallback(meta))
                .filter_map(|meta| meta.attr("content")),
        );
        let by_script =
            |script: &String| resolve(SCRIPT_REDIRECT.as_ref()?.captures(script)?.get(1)?.as_str());
        let submits =
            scripts.iter().any(|script| script.contains("submit(") || script.contains("click("))
                || document.all(&["noscript"]).next().is_some();
        let onward = match &forms[..] {
            [form] if is_brief && submits && form.is_ready() && !is_inside => {
                Some(Onward::Form(Box::new(form.clone())))
            }
            [] if is_brief && links.len() <= 1 => refreshes
                .find_map(|value| resolve(refresh_target(value)?))
                .or(scripts.iter().find_map(by_script))
                .map(Onward::Link),
            _ => refreshes.find_map(|value| resolve(refresh_target(value)?)).map(Onward::Link),
        };

        let scored = forms.iter().rev().filter_map(|form| Some((form.login_score()?, form)));
        let login_form = scored.max_by_key(|(score, _)| *score).map(|(_, form)| form);
        let is_on_login_page = is_about_login(url.path()) || is_titled_login;
        let is_loose = |input: ElementRef| {
            input.attr("type").is_some_and(|kind| kind.eq_ignore_ascii_case("password"))
                && form_number(input).is_none()
        };
        Self {
            login_form: login_form.filter(|_| !is_inside).cloned(),
            user_form: forms
                .iter()
                .find(|form| !is_inside && form.asks_for_user(is_on_login_page))
                .cloned(),
            onward: onward.filter(|onward| !matches!(onward, Onward::Link(to) if to == url)),
            needs_script: document.all(&["input"]).any(is_loose)
                || (is_brief && !scripts.is_empty()),
            is_cut: document.is_cut,
            is_inside,
            forms,
            entrances,
            words,
        }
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

fn refresh_target(value: &str) -> Option<&str> {
    let seconds: f32 = value.split([';', ',']).next()?.trim().parse().ok()?;
    value.get(
        crate::wire::refresh_url(value.as_bytes()).filter(|_| seconds <= MAX_REFRESH_SECONDS)?,
    )
}

fn words_in(document: &Document, with_numbers: bool) -> BTreeSet<String> {
    let is_shown = |parent: ElementRef| !["script", "style"].contains(&parent.value().name());
    let nodes = document
        .html
        .tree
        .nodes()
        .filter(|node| node.parent().and_then(ElementRef::wrap).is_some_and(is_shown));
    let texts = nodes.filter_map(|node| node.value().as_text());
    texts.flat_map(|text| steady_words(text, with_numbers)).collect()
}
