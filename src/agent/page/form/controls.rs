//! What each control gives a form's data ("constructing the entry list" in HTML).

use std::collections::HashMap;

use encoding_rs::Encoding;
use scraper::ElementRef;

use super::parts::{Control, Kind};
use super::visibility::Concealment;
use crate::agent::page::document::label_text;
use crate::agent::page::words::MAX_LABEL;

/// A control in its page, with what the elements around it say about it.
pub(super) struct Field<'a> {
    pub element: ElementRef<'a>,
    pub kind: Kind,
    pub concealment: Concealment,
    pub is_disabled: bool,
    pub label: Option<ElementRef<'a>>,
}

/// How many more bytes a page's forms may take.
pub(super) struct Room(pub usize);

/// A page's forms have outgrown their limit.
pub(super) struct NoRoom;

impl Field<'_> {
    pub(super) fn is_typed(&self) -> bool {
        matches!(self.kind, Kind::Text | Kind::Password)
    }
}

impl Room {
    pub(super) fn take(&mut self, bytes: usize) -> Result<(), NoRoom> {
        self.0 = self.0.checked_sub(bytes).ok_or(NoRoom)?;
        Ok(())
    }
}

/// The kind of a control, or `None` for an element that is never submitted.
pub(super) fn kind_of(element: ElementRef) -> Option<Kind> {
    let kind = match (element.value().name(), type_of(element).as_str()) {
        ("input" | "button", "reset" | "button") => return None,
        ("button", _) | ("input", "submit" | "image") => Kind::Button,
        ("input", "checkbox" | "radio") if element.attr("checked").is_none() => return None,
        ("input", "hidden") => Kind::Hidden,
        ("input", "file") => Kind::File,
        ("input", "checkbox" | "radio" | "search" | "date" | "time" | "range" | "color") => {
            Kind::Preset
        }
        // An empty one is often read-only just until it has the focus, to keep autofill out.
        ("input", _) if element.attr("readonly").is_some() && has_value(element) => Kind::Preset,
        ("input", "password") => Kind::Password,
        ("input", _) => Kind::Text,
        ("select" | "textarea", _) => Kind::Preset,
        _ => return None,
    };
    Some(kind)
}

/// Disables each checked radio button that a later one of its group would uncheck.
pub(super) fn uncheck_earlier_radios(fields: &mut [Field]) {
    let mut checked = HashMap::new();
    for index in 0..fields.len() {
        let element = fields[index].element;
        if type_of(element) == "radio"
            && let Some(earlier) = checked.insert(element.attr("name"), index)
        {
            fields[earlier].is_disabled = true;
        }
    }
}

/// The attributes that say what a control is for, as one text.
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
    field: &Field,
    encoding: &'static Encoding,
    controls: &mut Vec<Control>,
    room: &mut Room,
) -> Result<(), NoRoom> {
    let element = field.element;
    let name = element.attr("name").unwrap_or_default();
    if type_of(element) == "image" && element.value().name() == "input" {
        for axis in ["x", "y"] {
            let name = if name.is_empty() { axis.into() } else { format!("{name}.{axis}") };
            add(Control::new(&name, "0".into(), Kind::Button), controls, room)?;
        }
        return Ok(());
    }
    if element.value().name() == "select" {
        for option in selected_options(element) {
            add(Control::new(name, option_value(option), Kind::Preset), controls, room)?;
        }
        return Ok(());
    }

    let mut control = Control::new(name, value_of(element, encoding), field.kind);
    control.autocomplete = element.attr("autocomplete").unwrap_or_default().to_ascii_lowercase();
    if field.is_typed() {
        control.marks = marks_of(element);
        control.caption = field.label.map(label_text).unwrap_or_default();
        control.max_length = element.attr("maxlength").and_then(|it| it.trim().parse().ok());
    }
    add(control, controls, room)?;
    if let Some(name) = element.attr("dirname") {
        add(Control::new(name, "ltr".into(), Kind::Hidden), controls, room)?;
    }
    Ok(())
}

fn add(control: Control, controls: &mut Vec<Control>, room: &mut Room) -> Result<(), NoRoom> {
    let Control { name, value, marks, caption, autocomplete, .. } = &control;
    let texts: usize = [name, value, marks, caption, autocomplete].map(String::len).iter().sum();
    room.take(size_of::<Control>() + texts)?;
    controls.push(control);
    Ok(())
}

fn value_of(element: ElementRef, encoding: &'static Encoding) -> String {
    let given = element.attr("value");
    let is_charset = element.attr("name").is_some_and(|it| it.eq_ignore_ascii_case("_charset_"));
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

/// The options that a list submits when nobody has touched it.
fn selected_options(select: ElementRef) -> Vec<ElementRef> {
    let options = select.descendent_elements().filter(|it| it.value().name() == "option");
    let options: Vec<_> = options.collect();
    let mut selected = options.clone();
    selected.retain(|option| option.attr("selected").is_some());
    if select.attr("multiple").is_none() {
        let rows = select.attr("size").and_then(|size| size.trim().parse().ok()).unwrap_or(1_u32);
        selected = match selected.pop() {
            Some(last) => vec![last],
            // A drop-down list always shows an option, but a list box need not.
            None if rows <= 1 => Vec::from_iter(options.into_iter().find(is_enabled_option)),
            None => Vec::new(),
        };
    }
    selected.retain(is_enabled_option);
    selected
}

fn is_enabled_option(option: &ElementRef) -> bool {
    let group = option.parent().and_then(ElementRef::wrap);
    let is_in_disabled_group =
        group.is_some_and(|it| it.value().name() == "optgroup" && it.attr("disabled").is_some());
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
