//! What each control gives a form's data ("constructing the entry list" in HTML).

use std::collections::HashMap;

use encoding_rs::Encoding;
use scraper::ElementRef;

use super::parts::{Control, ControlKind};
use super::visibility::Concealment;
use crate::agent::page::document::label_text;
use crate::agent::page::words::MAX_LABEL;

/// A control in its page, with what the elements around it say about it.
pub(super) struct FormField<'a> {
    pub element: ElementRef<'a>,
    pub kind: ControlKind,
    pub concealment: Concealment,
    pub is_disabled: bool,
    pub label: Option<ElementRef<'a>>,
}

/// How many more bytes a page's forms may take.
pub(super) struct ByteBudget(pub usize);

/// The error for a page whose forms have outgrown their limit.
pub(super) struct OverBudget;

impl FormField<'_> {
    pub(super) fn is_typed(&self) -> bool {
        matches!(self.kind, ControlKind::Text | ControlKind::Password)
    }
}

impl ByteBudget {
    pub(super) fn take(&mut self, bytes: usize) -> Result<(), OverBudget> {
        self.0 = self.0.checked_sub(bytes).ok_or(OverBudget)?;
        Ok(())
    }
}

/// Returns the kind of a control, or `None` for an element that is never submitted.
pub(super) fn kind_of(element: ElementRef) -> Option<ControlKind> {
    let kind = match (element.value().name(), type_of(element).as_str()) {
        ("input" | "button", "reset" | "button") => return None,
        ("button", _) | ("input", "submit" | "image") => ControlKind::Button,
        ("input", "checkbox" | "radio") if element.attr("checked").is_none() => return None,
        ("input", "hidden") => ControlKind::Hidden,
        ("input", "file") => ControlKind::File,
        ("input", "checkbox" | "radio" | "search" | "date" | "time" | "range" | "color") => {
            ControlKind::Preset
        }
        // An empty field is often read-only just until it has the focus, to keep autofill out.
        ("input", _) if element.attr("readonly").is_some() && has_value(element) => {
            ControlKind::Preset
        }
        ("input", "password") => ControlKind::Password,
        ("input", _) => ControlKind::Text,
        ("select" | "textarea", _) => ControlKind::Preset,
        _ => return None,
    };
    Some(kind)
}

/// Disables each checked radio button that a later one of its group would uncheck.
pub(super) fn uncheck_earlier_radios(fields: &mut [FormField]) {
    let mut checked_by_name = HashMap::new();
    for index in 0..fields.len() {
        let element = fields[index].element;
        if type_of(element) != "radio" {
            continue;
        }
        let earlier = checked_by_name.insert(element.attr("name"), index);
        if let Some(earlier) = earlier {
            fields[earlier].is_disabled = true;
        }
    }
}

/// Joins the attributes that say what a control is for into one text.
pub(super) fn marks_of(element: ElementRef) -> String {
    let names = ["name", "id", "placeholder", "aria-label", "alt", "autocomplete"];
    let mut marks = names.map(|name| element.attr(name).unwrap_or_default()).join(" ");
    if type_of(element) == "email" {
        marks.push_str(" email");
    }
    marks.truncate(marks.floor_char_boundary(MAX_LABEL));
    marks
}

/// Adds the entries of one field to `controls`.
pub(super) fn add_entries(
    field: &FormField,
    encoding: &'static Encoding,
    controls: &mut Vec<Control>,
    budget: &mut ByteBudget,
) -> Result<(), OverBudget> {
    let element = field.element;
    let name = element.attr("name").unwrap_or_default();
    // An image button submits the point where it was clicked.
    if type_of(element) == "image" && element.value().name() == "input" {
        for axis in ["x", "y"] {
            let name = if name.is_empty() { axis.into() } else { format!("{name}.{axis}") };
            add_control(Control::new(&name, "0".into(), ControlKind::Button), controls, budget)?;
        }
        return Ok(());
    }
    if element.value().name() == "select" {
        for option in selected_options(element) {
            add_control(
                Control::new(name, option_value(option), ControlKind::Preset),
                controls,
                budget,
            )?;
        }
        return Ok(());
    }

    let mut control = Control::new(name, value_of(element, encoding), field.kind);
    control.autocomplete = element.attr("autocomplete").unwrap_or_default().to_ascii_lowercase();
    if field.is_typed() {
        control.marks = marks_of(element);
        control.caption = field.label.map(label_text).unwrap_or_default();
        control.max_length = element.attr("maxlength").and_then(|text| text.trim().parse().ok());
    }
    add_control(control, controls, budget)?;
    if let Some(name) = element.attr("dirname") {
        add_control(Control::new(name, "ltr".into(), ControlKind::Hidden), controls, budget)?;
    }
    Ok(())
}

/// Adds `control` to `controls`, and takes its size out of the budget.
fn add_control(
    control: Control,
    controls: &mut Vec<Control>,
    budget: &mut ByteBudget,
) -> Result<(), OverBudget> {
    let Control { name, value, marks, caption, autocomplete, .. } = &control;
    let texts: usize = [name, value, marks, caption, autocomplete].map(String::len).iter().sum();
    budget.take(size_of::<Control>() + texts)?;
    controls.push(control);
    Ok(())
}

/// Returns the value that a control submits when nobody has touched it.
fn value_of(element: ElementRef, encoding: &'static Encoding) -> String {
    let given = element.attr("value");
    let is_charset =
        element.attr("name").is_some_and(|name| name.eq_ignore_ascii_case("_charset_"));
    match (element.value().name(), type_of(element).as_str()) {
        ("textarea", _) => element.text().collect(),
        ("input", "hidden") if is_charset => encoding.name().into(),
        ("button", _) | (_, "hidden") => given.unwrap_or_default().into(),
        (_, "submit") => given.unwrap_or("Submit").into(),
        (_, "checkbox" | "radio") => given.unwrap_or("on").into(),
        (_, "range") => given.unwrap_or("50").into(),
        (_, "color") => given.unwrap_or("#000000").into(),
        (_, "file") => String::new(),
        // A field of one line cannot hold a line break.
        (_, "email" | "url") => given.unwrap_or_default().trim_ascii().replace(['\r', '\n'], ""),
        _ => given.unwrap_or_default().replace(['\r', '\n'], ""),
    }
}

/// Returns the options that a list submits when nobody has touched it.
fn selected_options(select: ElementRef) -> Vec<ElementRef> {
    let options: Vec<_> =
        select.descendent_elements().filter(|element| element.value().name() == "option").collect();
    let mut selected = options.clone();
    selected.retain(|option| option.attr("selected").is_some());
    if select.attr("multiple").is_none() {
        let rows = select.attr("size").and_then(|size| size.trim().parse().ok()).unwrap_or(1_u32);
        let choice = match selected.last() {
            Some(&last) => Some(last),
            // A drop-down list always shows an option, but a list box need not.
            None if rows <= 1 => options.into_iter().find(is_enabled_option),
            None => None,
        };
        selected = choice.into_iter().collect();
    }
    selected.retain(is_enabled_option);
    selected
}

fn is_enabled_option(option: &ElementRef) -> bool {
    let parent = option.parent().and_then(ElementRef::wrap);
    let is_in_disabled_group = parent.is_some_and(|group| {
        group.value().name() == "optgroup" && group.attr("disabled").is_some()
    });
    option.attr("disabled").is_none() && !is_in_disabled_group
}

fn option_value(option: ElementRef) -> String {
    if let Some(value) = option.attr("value") {
        return value.into();
    }
    let text: String = option.text().collect();
    text.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
}

fn has_value(input: ElementRef) -> bool {
    input.attr("value").is_some_and(|value| !value.trim().is_empty())
}

fn type_of(element: ElementRef) -> String {
    element.attr("type").unwrap_or_default().to_ascii_lowercase()
}
