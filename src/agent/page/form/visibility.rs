//! Which fields a person can see. One that nobody can see is a trap for programs or for a browser's
//! autofill, and is sent as it is.
//!
//! A whole login is often hidden until a click reveals it. So a field is judged against the other
//! fields of its form: it is unseen if more of the elements around it hide it than hide them.

use std::collections::HashSet;

use scraper::ElementRef;

use super::controls::Field;
use super::parts::Kind;
use crate::agent::page::document::Document;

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
                if let Some((list, declarations)) = rule.split_once('{')
                    && effect_of(declarations) != Effect::Shows
                {
                    // Only a rule for one class or id counts, with or without an element's name.
                    let simple =
                        list.split(',').map(str::trim).take(MAX_SELECTORS - selectors.len());
                    selectors.extend(simple.map(|it| it.trim_start_matches(char::is_alphabetic)));
                }
            }
        }
        Self(selectors)
    }

    fn hide(&self, element: ElementRef) -> bool {
        let mut classes = attribute(element, "class").split_ascii_whitespace();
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

/// Turns the fields of one form that a person cannot see into hidden ones.
pub(super) fn hide_unseen(fields: &mut [Field], page_has_script: bool) {
    // A field that is hidden by an attribute of its own is no part of a dialog that could open.
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        if is_hidden(field.element) {
            field.kind = Kind::Hidden;
        }
    }

    let typed = fields.iter().filter(|field| field.is_typed());
    let least = typed.map(|field| field.concealment.certain).min().unwrap_or_default();
    let password_count = fields.iter().filter(|field| field.kind == Kind::Password).count();
    for field in fields.iter_mut().filter(|field| field.is_typed()) {
        // A script may show the password's row once the name has been typed.
        let is_second_step = field.kind == Kind::Password
            && password_count == 1
            && page_has_script
            && !is_skipped(field.element);
        if field.concealment.certain > least && !is_second_step {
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

/// Counts the signs that nobody types into a field. An empty read-only field is one, though a script
/// may unlock it.
fn doubts_about(field: &Field) -> u32 {
    u32::from(field.concealment.probable) + u32::from(field.element.attr("readonly").is_some())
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
        let is_far_off =
            value.starts_with('-') && value.bytes().filter(u8::is_ascii_digit).count() > 2;
        match (property.as_str(), value.as_str()) {
            ("display", "none") | ("visibility", "hidden" | "collapse") => return Effect::Hides,
            ("opacity" | "width" | "height", "0" | "0px") => effect = Effect::ProbablyHides,
            ("left" | "top" | "margin-left", _) if is_far_off => effect = Effect::ProbablyHides,
            _ => {}
        }
    }
    effect
}

fn attribute<'a>(element: ElementRef<'a>, name: &str) -> &'a str {
    element.attr(name).unwrap_or_default()
}
