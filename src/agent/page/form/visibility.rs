//! Which fields a person can see. One that nobody can see is a trap for programs or for a browser's
//! autofill, and is sent as it is.
//!
//! A whole login is often hidden until a click reveals it. So a field is judged against the other
//! fields of its form: it is unseen if more of the elements around it hide it than hide them.

use std::collections::HashSet;

use scraper::ElementRef;

use super::controls::{Field, marks_of};
use super::parts::Kind;
use crate::agent::page::document::Document;
use crate::agent::page::words::{is_surely_about_user, mentions};

/// Classes that hide an element in the common style sheets, which we do not fetch.
const HIDING_CLASSES: [&str; 7] =
    ["hidden", "hide", "d-none", "is-hidden", "invisible", "sr-only", "visually-hidden"];
/// How many of the selectors that hide elements are kept.
const MAX_SELECTORS: usize = 10_000;

/// How many of an element and its ancestors hide it.
#[derive(Clone, Copy, Default)]
pub(super) struct Concealment {
    /// Those that hide it for certain, as `hidden` and `style="display: none"` do.
    pub certain: u16,
    /// Those that probably hide it, as a class does. Another rule might show it again.
    pub probable: u16,
}

/// The classes and ids that a page's own style sheets hide, as `.class` and `#id`.
pub(super) struct HidingRules<'a>(HashSet<&'a str>);

/// What a `style` attribute or a rule's declarations do to an element.
#[derive(PartialEq)]
enum Effect {
    Shows,
    ProbablyHides,
    Hides,
}

impl Concealment {
    /// The concealment of `element`, whose parent has the concealment `self`.
    pub(super) fn of_child(mut self, element: ElementRef, rules: &HidingRules) -> Self {
        let effect = effect_of(attribute(element, "style"));
        let is_closed = ["dialog", "details"].contains(&element.value().name())
            && element.attr("open").is_none();
        if element.attr("hidden").is_some() || effect == Effect::Hides || is_closed {
            self.certain = self.certain.saturating_add(1);
        } else if effect == Effect::ProbablyHides || is_skipped(element) || rules.hide(element) {
            self.probable = self.probable.saturating_add(1);
        }
        self
    }
}

impl<'a> HidingRules<'a> {
    pub(super) fn of(document: &'a Document) -> Self {
        let mut selectors = HashSet::new();
        for sheet in document.all(&["style"]).flat_map(|style| style.text()) {
            for rule in sheet.split('}') {
                if let Some((before, declarations)) = rule.rsplit_once('{')
                    && effect_of(declarations) != Effect::Shows
                {
                    // A comment or the start of `@media` may stand before the selectors. Only a rule
                    // for one class or id counts, with or without the names of elements.
                    let list = before.rsplit(['{', '/']).next().unwrap_or_default();
                    for selector in list.split(',').take(MAX_SELECTORS - selectors.len()) {
                        let is_element = |c: char| c.is_alphabetic() || c.is_whitespace();
                        selectors.insert(selector.trim_start_matches(is_element).trim_end());
                    }
                }
            }
        }
        Self(selectors)
    }

    fn hide(&self, element: ElementRef) -> bool {
        let mut classes = attribute(element, "class").split_ascii_whitespace();
        if classes.clone().any(shows_on_wide_screens) {
            return false;
        }
        classes.any(|class| HIDING_CLASSES.contains(&class) || self.has('.', class))
            || self.has('#', attribute(element, "id"))
    }

    fn has(&self, sign: char, name: &str) -> bool {
        !self.0.is_empty() && self.0.contains(format!("{sign}{name}").as_str())
    }
}

/// Whether an attribute of the element's own hides it.
pub(in crate::agent::page) fn is_hidden(element: ElementRef) -> bool {
    element.attr("hidden").is_some() || effect_of(attribute(element, "style")) == Effect::Hides
}

/// Whether the element is hidden by an attribute of its own or of an element around it.
pub(in crate::agent::page) fn is_inside_hidden(element: ElementRef) -> bool {
    is_hidden(element) || element.ancestors().filter_map(ElementRef::wrap).any(is_hidden)
}

/// Turns the fields of one form that a person cannot see, or would not use to log in, into hidden
/// ones. `has_next_page` is true if the form's button says that another page will follow.
pub(super) fn hide_unseen(fields: &mut [Field], page_has_script: bool, has_next_page: bool) {
    // A field that is hidden by an attribute of its own is no part of a dialog that could open.
    // A search box is in a login's form on sites that wrap each whole page in one form.
    let has_password = count_of(Kind::Password, fields) > 0;
    let text_count = count_of(Kind::Text, fields);
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        if is_hidden(field.element) || (has_password && text_count > 1 && is_search_box(field)) {
            field.kind = Kind::Hidden;
        }
    }

    let typed = fields.iter().filter(|field| field.is_typed());
    let least = typed.clone().map(|field| field.concealment.certain).min().unwrap_or_default();
    let least_doubts = typed.map(|field| field.concealment.probable).min().unwrap_or_default();
    let has_one_password = count_of(Kind::Password, fields) == 1;
    let has_one_text = count_of(Kind::Text, fields) == 1;
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        let is_unseen = field.concealment.certain > least;
        let may_be_shown = page_has_script && !is_skipped(field.element);
        let is_for_a_person = if field.kind == Kind::Password && has_one_password {
            // A script may show the password's row once the name has been typed. But the first of
            // two pages has a password field only for the browser's autofill.
            let is_doubtful = is_unseen || field.concealment.probable > least_doubts;
            let is_decoy = is_doubtful && (has_next_page || is_skipped(field.element));
            !is_decoy && (!is_unseen || may_be_shown)
        } else {
            let is_the_name = field.kind == Kind::Text && has_one_text && is_empty_name(field);
            !is_unseen || (may_be_shown && is_the_name)
        };
        if !is_for_a_person {
            field.kind = Kind::Hidden;
        }
    }

    // What is only probable never takes a form's last field of its kind.
    for kind in [Kind::Text, Kind::Password] {
        let alike = fields.iter().filter(|field| field.kind == kind);
        let least = alike.map(doubts_about).min().unwrap_or_default();
        for field in fields.iter_mut() {
            if field.kind == kind && doubts_about(field) > least {
                field.kind = Kind::Hidden;
            }
        }
    }
}

fn count_of(kind: Kind, fields: &[Field]) -> usize {
    fields.iter().filter(|field| field.kind == kind).count()
}

fn is_search_box(field: &Field) -> bool {
    field.kind == Kind::Text && mentions(&marks_of(field.element), &["search"])
}

fn is_empty_name(field: &Field) -> bool {
    is_surely_about_user(&marks_of(field.element)) && attribute(field.element, "value").is_empty()
}

/// Counts the signs that nobody types into a field. An empty read-only field is one, unless the
/// focus unlocks it.
fn doubts_about(field: &Field) -> u32 {
    let is_locked =
        field.element.attr("readonly").is_some() && field.element.attr("onfocus").is_none();
    u32::from(field.concealment.probable) + u32::from(is_locked)
}

/// Whether a class undoes a hiding one, as Bootstrap's `d-md-block` and Tailwind's `md:flex` do.
fn shows_on_wide_screens(class: &str) -> bool {
    (class.starts_with("d-") || class.contains(':'))
        && (class.ends_with("block") || class.ends_with("flex"))
}

/// Whether the page keeps screen readers or the Tab key away from an element.
fn is_skipped(element: ElementRef) -> bool {
    element.attr("aria-hidden") == Some("true")
        || (element.value().name() == "input" && element.attr("tabindex") == Some("-1"))
}

fn effect_of(declarations: &str) -> Effect {
    let mut effect = Effect::Shows;
    for declaration in declarations.split(';') {
        let Some((property, value)) = declaration.split_once(':') else { continue };
        let property = property.trim().to_ascii_lowercase();
        let value = value.split('!').next().unwrap_or_default().trim().to_ascii_lowercase();
        let digits = value.bytes().filter(u8::is_ascii_digit).count();
        let is_far_off =
            value.starts_with('-') && (digits > 2 || (digits > 1 && value.ends_with("em")));
        match (property.as_str(), value.as_str()) {
            ("display", "none") | ("visibility", "hidden" | "collapse") => return Effect::Hides,
            ("opacity" | "width" | "height" | "max-height", "0" | "0px") | ("clip", _) => {
                effect = Effect::ProbablyHides;
            }
            ("left" | "top" | "margin-left", _) if is_far_off => effect = Effect::ProbablyHides,
            _ => {}
        }
    }
    effect
}

fn attribute<'a>(element: ElementRef<'a>, name: &str) -> &'a str {
    element.attr(name).unwrap_or_default()
}
