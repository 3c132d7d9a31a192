//! Which fields a person can see. A field that nobody can see is a trap for programs or for a
//! browser's autofill, and is submitted unchanged.
//!
//! A whole login is often hidden until a click reveals it. So a field is compared with the other
//! fields of its form: it is unseen if it is inside more hidden elements than another field is.

use std::collections::HashSet;

use scraper::ElementRef;

use super::controls::{FormField, marks_of};
use super::parts::ControlKind;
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
    /// The number of elements that hide it for certain, as `hidden` and `style="display: none"` do.
    pub certain: u16,
    /// The number of elements that probably hide it, as a class does. Another rule might undo that.
    pub probable: u16,
}

/// The classes and ids that a page's own style sheets hide, as `.class` and `#id`.
pub(super) struct HidingRules<'a>(HashSet<&'a str>);

/// What the page around a form says about the purpose of the form's unseen fields.
#[derive(Clone, Copy)]
pub(super) struct Hints {
    /// True if the page has a script, which could reveal a field.
    pub has_script: bool,
    /// True if the form's button says that another page will follow.
    pub has_next_page: bool,
}

/// What a `style` attribute or a rule's declarations do to an element.
#[derive(PartialEq)]
enum StyleEffect {
    Shows,
    ProbablyHides,
    Hides,
}

impl Concealment {
    /// Returns the concealment of `element`, whose parent has the concealment `self`.
    pub(super) fn of_child(mut self, element: ElementRef, rules: &HidingRules) -> Self {
        let effect = effect_of(attribute(element, "style"));
        let is_closed = ["dialog", "details"].contains(&element.value().name())
            && element.attr("open").is_none();
        if element.attr("hidden").is_some() || effect == StyleEffect::Hides || is_closed {
            self.certain = self.certain.saturating_add(1);
        } else if effect == StyleEffect::ProbablyHides || is_skipped(element) || rules.hide(element)
        {
            self.probable = self.probable.saturating_add(1);
        }
        self
    }
}

impl<'a> HidingRules<'a> {
    /// Reads the page's `<style>` elements. Only a rule for one class or id counts, with or without
    /// the names of elements before it.
    pub(super) fn of(document: &'a Document) -> Self {
        let mut selectors = HashSet::new();
        let sheets = document.all(&["style"]).flat_map(|style| style.text());
        for rule in sheets.flat_map(|sheet| sheet.split('}')) {
            let Some((before, declarations)) = rule.rsplit_once('{') else { continue };
            if effect_of(declarations) == StyleEffect::Shows {
                continue;
            }
            // A comment or the start of `@media` may stand before the selectors.
            let list = before.rsplit(['{', '/']).next().unwrap_or_default();
            for selector in list.split(',').take(MAX_SELECTORS - selectors.len()) {
                let class_or_id =
                    selector.trim_start_matches(|c: char| c.is_alphabetic() || c.is_whitespace());
                selectors.insert(class_or_id.trim_end());
            }
        }
        Self(selectors)
    }

    /// True if one of these rules, or a class of a common style sheet, hides `element`.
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

/// True if one of the element's own attributes hides it.
pub(in crate::agent::page) fn is_hidden(element: ElementRef) -> bool {
    element.attr("hidden").is_some() || effect_of(attribute(element, "style")) == StyleEffect::Hides
}

/// True if an attribute of the element, or of one of its ancestors, hides it.
pub(in crate::agent::page) fn is_inside_hidden(element: ElementRef) -> bool {
    is_hidden(element) || element.ancestors().filter_map(ElementRef::wrap).any(is_hidden)
}

/// Turns the fields of one form that a person cannot see, or would not use to log in, into hidden
/// ones.
pub(super) fn hide_unseen(fields: &mut [FormField], hints: Hints) {
    hide_unrelated(fields);
    hide_concealed(fields, hints);
    hide_doubtful(fields, ControlKind::Text);
    hide_doubtful(fields, ControlKind::Password);
}

/// Hides the fields that are no part of the login, whatever is around them.
///
/// A field that is hidden by an attribute of its own is not in a dialog that could open. A search
/// box is in a login's form on sites that wrap each whole page in one form.
fn hide_unrelated(fields: &mut [FormField]) {
    let may_have_search_box =
        count_of(ControlKind::Password, fields) > 0 && count_of(ControlKind::Text, fields) > 1;
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        if is_hidden(field.element) || (may_have_search_box && is_search_box(field)) {
            field.kind = ControlKind::Hidden;
        }
    }
}

/// Hides the fields that are more concealed than the form's most visible one, unless a script is
/// likely to reveal them.
fn hide_concealed(fields: &mut [FormField], hints: Hints) {
    let typed = fields.iter().filter(|field| field.is_typed());
    let least_certain =
        typed.clone().map(|field| field.concealment.certain).min().unwrap_or_default();
    let least_probable = typed.map(|field| field.concealment.probable).min().unwrap_or_default();
    let has_one_password = count_of(ControlKind::Password, fields) == 1;
    let has_one_text = count_of(ControlKind::Text, fields) == 1;
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        let is_unseen = field.concealment.certain > least_certain;
        let may_be_revealed = hints.has_script && !is_skipped(field.element);
        let is_for_a_person = if field.kind == ControlKind::Password && has_one_password {
            // A script may show the password's row once the name has been typed. But the first of
            // two pages has a password field only for the browser's autofill.
            let is_doubtful = is_unseen || field.concealment.probable > least_probable;
            let is_decoy = is_doubtful && (hints.has_next_page || is_skipped(field.element));
            !is_decoy && (!is_unseen || may_be_revealed)
        } else {
            let takes_user_name =
                field.kind == ControlKind::Text && has_one_text && is_empty_user_field(field);
            !is_unseen || (may_be_revealed && takes_user_name)
        };
        if !is_for_a_person {
            field.kind = ControlKind::Hidden;
        }
    }
}

/// Hides the fields of one kind that have more signs against them than another field of that kind.
/// Such signs are not certain, so they never take away a form's last field of a kind.
fn hide_doubtful(fields: &mut [FormField], kind: ControlKind) {
    let of_kind = fields.iter().filter(|field| field.kind == kind);
    let fewest_doubts = of_kind.map(doubts_about).min().unwrap_or_default();
    for field in fields {
        if field.kind == kind && doubts_about(field) > fewest_doubts {
            field.kind = ControlKind::Hidden;
        }
    }
}

fn count_of(kind: ControlKind, fields: &[FormField]) -> usize {
    fields.iter().filter(|field| field.kind == kind).count()
}

fn is_search_box(field: &FormField) -> bool {
    field.kind == ControlKind::Text && mentions(&marks_of(field.element), &["search"])
}

fn is_empty_user_field(field: &FormField) -> bool {
    is_surely_about_user(&marks_of(field.element)) && attribute(field.element, "value").is_empty()
}

/// Counts the signs that nobody types into a field. An empty read-only field is one, unless the
/// focus unlocks it.
fn doubts_about(field: &FormField) -> u32 {
    let is_locked =
        field.element.attr("readonly").is_some() && field.element.attr("onfocus").is_none();
    u32::from(field.concealment.probable) + u32::from(is_locked)
}

/// True if a class undoes a hiding one, as Bootstrap's `d-md-block` and Tailwind's `md:flex` do.
fn shows_on_wide_screens(class: &str) -> bool {
    (class.starts_with("d-") || class.contains(':'))
        && (class.ends_with("block") || class.ends_with("flex"))
}

/// True if the page keeps screen readers or the Tab key away from an element.
fn is_skipped(element: ElementRef) -> bool {
    element.attr("aria-hidden") == Some("true")
        || (element.value().name() == "input" && element.attr("tabindex") == Some("-1"))
}

fn effect_of(declarations: &str) -> StyleEffect {
    let mut effect = StyleEffect::Shows;
    for declaration in declarations.split(';') {
        let Some((property, value)) = declaration.split_once(':') else { continue };
        let property = property.trim().to_ascii_lowercase();
        // `!important` makes no difference here.
        let value = value.split('!').next().unwrap_or_default().trim().to_ascii_lowercase();
        // An offset such as `-9999px` or `-99em` moves an element off the screen.
        let digits = value.bytes().filter(u8::is_ascii_digit).count();
        let is_far_off =
            value.starts_with('-') && (digits > 2 || (digits > 1 && value.ends_with("em")));
        match (property.as_str(), value.as_str()) {
            ("display", "none") | ("visibility", "hidden" | "collapse") => {
                return StyleEffect::Hides;
            }
            ("opacity" | "width" | "height" | "max-height", "0" | "0px") | ("clip", _) => {
                effect = StyleEffect::ProbablyHides;
            }
            ("left" | "top" | "margin-left", _) if is_far_off => {
                effect = StyleEffect::ProbablyHides
            }
            _ => {}
        }
    }
    effect
}

fn attribute<'a>(element: ElementRef<'a>, name: &str) -> &'a str {
    element.attr(name).unwrap_or_default()
}
