//! Finding a page's forms, and the controls that belong to each.

use std::borrow::Cow;
use std::collections::HashMap;

use encoding_rs::Encoding;
use scraper::ElementRef;
use url::Url;

use super::button;
use super::controls::{
    ByteBudget, FormField, OverBudget, add_entries, kind_of, marks_of, uncheck_earlier_radios,
};
use super::parts::{ControlKind, Form, SubmitsBy};
use super::visibility::{Concealment, HidingRules, Hints, hide_unseen};
use crate::agent::page::document::{Document, form_number, is_html, label_text};
use crate::agent::page::limit::{Limit, MAX_FORM_BYTES, MAX_FORMS};

const HEADINGS: [&str; 7] = ["h1", "h2", "h3", "h4", "h5", "h6", "legend"];

/// The forms of a page, as far as the limits let them be read.
pub(in crate::agent::page) struct Forms {
    pub forms: Vec<Form>,
    pub cut_by: Option<Limit>,
}

/// What a form takes from the page that it is in.
struct PageContext<'a> {
    url: &'a Url,
    /// The URL that relative URLs start from.
    base: &'a Url,
    encoding: &'static Encoding,
    has_script: bool,
}

/// What an element inherits from the elements around it.
#[derive(Clone, Copy, Default)]
struct Surroundings<'a> {
    concealment: Concealment,
    is_disabled: bool,
    label: Option<ElementRef<'a>>,
}

/// Reads the forms of a page at `url`, whose relative URLs start from `base`.
pub(in crate::agent::page) fn forms_in(document: &Document, url: &Url, base: &Url) -> Forms {
    // One form more than the limit shows that the limit was passed.
    let elements: Vec<_> = document.all(&["form"]).take(MAX_FORMS + 1).collect();
    let mut forms = Vec::new();
    if elements.is_empty() {
        return Forms { forms, cut_by: None };
    }
    let has_script = document.all(&["script"]).next().is_some();
    let page = PageContext { url, base, encoding: document.encoding, has_script };
    let mut fields = fields_by_form(document);
    let headings = headings_by_form(document);

    let mut budget = ByteBudget(MAX_FORM_BYTES);
    for element in elements {
        let Some(number) = form_number(element) else { continue };
        let own_fields = fields.remove(number).unwrap_or_default();
        match read_form(element, own_fields, &page, &mut budget) {
            Ok(mut form) if forms.len() < MAX_FORMS => {
                form.heading = headings.get(number).copied().map(label_text).unwrap_or_default();
                forms.push(form);
            }
            _ => return Forms { forms, cut_by: Some(Limit::Forms) },
        }
    }
    Forms { forms, cut_by: None }
}

/// Finds the fields of each form, by the form's number.
fn fields_by_form(document: &Document) -> HashMap<&str, Vec<FormField<'_>>> {
    let mut by_id = HashMap::new();
    let mut labels = HashMap::new();
    for element in document.elements() {
        if let Some(id) = element.attr("id") {
            by_id.entry(id).or_insert(element);
        }
        if let ("label", Some(id)) = (element.value().name(), element.attr("for")) {
            labels.entry(id).or_insert(element);
        }
    }

    let mut by_form: HashMap<_, Vec<_>> = HashMap::new();
    for mut field in fields_in(document) {
        let element = field.element;
        let label_for = element.attr("id").and_then(|id| labels.get(id));
        let labelled_by = element.attr("aria-labelledby").and_then(|id| by_id.get(id));
        let tied_label = label_for.or(labelled_by).copied();
        field.label = tied_label.or(field.label).or_else(|| caption_before(element));
        let owner = match element.attr("form") {
            Some(id) => by_id.get(id).copied().filter(|owner| owner.value().name() == "form"),
            None => Some(element),
        };
        if let Some(number) = owner.and_then(form_number) {
            by_form.entry(number).or_default().push(field);
        }
    }
    by_form
}

/// Returns the `<label>` just before a field that is not tied to any field, or else the table cell
/// just before the field's own.
fn caption_before(field: ElementRef) -> Option<ElementRef> {
    let parent = field.parent().and_then(ElementRef::wrap)?;
    match field.prev_siblings().find_map(ElementRef::wrap) {
        Some(sibling) if sibling.value().name() == "label" && sibling.attr("for").is_none() => {
            Some(sibling)
        }
        None if parent.value().name() == "td" => parent.prev_siblings().find_map(ElementRef::wrap),
        _ => None,
    }
}

/// Finds every field of the page, in document order.
fn fields_in(document: &Document) -> Vec<FormField<'_>> {
    let rules = HidingRules::of(document);
    let mut fields = Vec::new();
    let mut to_visit = vec![(document.html.root_element(), Surroundings::default())];
    while let Some((element, around)) = to_visit.pop() {
        let mut inside = around;
        inside.concealment = around.concealment.of_child(element, &rules);
        let has_disabled = element.attr("disabled").is_some();
        match element.value().name() {
            "fieldset" => inside.is_disabled |= has_disabled,
            "label" if element.attr("for").is_none() => inside.label = Some(element),
            _ => {}
        }
        if let Some(kind) = kind_of(element)
            && is_html(element)
        {
            let Surroundings { concealment, label, .. } = inside;
            let is_disabled = inside.is_disabled || has_disabled;
            fields.push(FormField { element, kind, concealment, is_disabled, label });
        }

        // A disabled fieldset leaves its first legend enabled.
        let legend = element.child_elements().find(|child| child.value().name() == "legend");
        for child in element.children().rev().filter_map(ElementRef::wrap) {
            let is_disabled =
                if Some(child) == legend { around.is_disabled } else { inside.is_disabled };
            to_visit.push((child, Surroundings { is_disabled, ..inside }));
        }
    }
    fields
}

/// Finds the heading of each form, by the form's number. That is the last heading inside the form,
/// or else the last one between the previous form and this one.
fn headings_by_form(document: &Document) -> HashMap<&str, ElementRef<'_>> {
    let mut headings = HashMap::new();
    let mut last_outside = None;
    for element in document.elements() {
        let heading = match element.value().name() {
            "form" => last_outside.take(),
            name if HEADINGS.contains(&name) => Some(element),
            _ => None,
        };
        let Some(heading) = heading else { continue };
        if let Some(number) = form_number(element) {
            headings.insert(number, heading);
        } else {
            last_outside = Some(heading);
        }
    }
    headings
}

/// Reads one form from its element and its fields. The caller fills in the heading.
fn read_form(
    form: ElementRef,
    mut fields: Vec<FormField>,
    page: &PageContext,
    budget: &mut ByteBudget,
) -> Result<Form, OverBudget> {
    uncheck_earlier_radios(&mut fields);
    // A form that nobody could type in is one that a script enables once it has loaded.
    let is_all_disabled =
        fields.iter().filter(|field| field.is_typed()).all(|field| field.is_disabled);
    let is_enabled_later = page.has_script && is_all_disabled;
    fields.retain(|field| {
        !field.is_disabled
            || field.kind == ControlKind::Button
            || (is_enabled_later && field.is_typed())
    });
    let buttons: Vec<_> = fields
        .iter()
        .filter(|field| field.kind == ControlKind::Button)
        .map(|field| field.element)
        .collect();
    let submitter = button::choose(&buttons);
    let has_next_page = submitter.is_some_and(button::leads_to_next_page);
    hide_unseen(&mut fields, Hints { has_script: page.has_script, has_next_page });

    let encoding = encoding_of(form, page);
    let mut controls = Vec::new();
    for field in &fields {
        if field.kind != ControlKind::Button || Some(field.element) == submitter {
            add_entries(field, encoding, &mut controls, budget)?;
        }
    }

    let action = resolve_action(submission_attribute("action", form, submitter), page);
    let button = submitter.map(button::label_of).unwrap_or_default();
    let marks = ["id", "name", "class"].map(|name| form.attr(name).unwrap_or_default()).join(" ");
    let label = format!("{marks} {} {button}", action.as_ref().map_or("", Url::path));
    budget.take(label.len() + action.as_ref().map_or(0, |url| url.as_str().len()))?;

    let method = submission_attribute("method", form, submitter).to_ascii_lowercase();
    let enctype = submission_attribute("enctype", form, submitter).to_ascii_lowercase();
    let submits_by = match (method.as_str(), enctype.as_str()) {
        ("post", "multipart/form-data") => SubmitsBy::MultipartBody,
        ("post", "text/plain") => SubmitsBy::PlainTextBody,
        ("post", _) => SubmitsBy::UrlencodedBody,
        _ => SubmitsBy::Query,
    };
    // A dialog's form only closes the dialog, and sends nothing.
    let action = if method == "dialog" { None } else { action };
    let mut typed = fields.iter().filter(|field| field.is_typed());
    Ok(Form {
        action: action.filter(|url| url.scheme().starts_with("http")),
        submits_by,
        encoding,
        controls,
        has_handler: form.attr("onsubmit").is_some()
            || fields.iter().any(|field| field.element.attr("onclick").is_some())
            || form.descendent_elements().any(is_scripted_button),
        has_captcha: form.descendent_elements().any(is_captcha_widget)
            || fields.iter().any(is_captcha_field),
        button,
        label,
        heading: String::new(),
        is_concealed: typed.all(|field| field.concealment.certain > 0),
    })
}

/// Returns the form's `action`, `method` or `enctype`. The button that sends the form may override
/// each, as with `formaction`.
fn submission_attribute<'a>(
    name: &str,
    form: ElementRef<'a>,
    submitter: Option<ElementRef<'a>>,
) -> &'a str {
    let own = submitter.and_then(|button| button.attr(&format!("form{name}")));
    own.or(form.attr(name)).unwrap_or_default()
}

fn resolve_action(action: &str, page: &PageContext) -> Option<Url> {
    if action.trim_ascii().is_empty() {
        return Some(page.url.clone());
    }
    let encoding = page.encoding;
    let encode: &dyn Fn(&str) -> Cow<[u8]> = &|text| encode_query(text, encoding).into();
    Url::options().base_url(Some(page.base)).encoding_override(Some(encode)).parse(action).ok()
}

/// Gives a URL's query the encoding of its page ("percent-encode after encoding" in URL).
fn encode_query(query: &str, encoding: &'static Encoding) -> Vec<u8> {
    let mut buffer = [0; 4];
    let mut escaped = String::new();
    for character in query.chars() {
        let (_, _, is_unmappable) = encoding.encode(character.encode_utf8(&mut buffer));
        if is_unmappable {
            // This is the character reference `&#…;`, percent-encoded.
            escaped.push_str(&format!("%26%23{}%3B", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    let (bytes, ..) = encoding.encode(&escaped);
    bytes.into()
}

fn encoding_of(form: ElementRef, page: &PageContext) -> &'static Encoding {
    let mut labels = form.attr("accept-charset").unwrap_or_default().split([' ', ',']);
    let accepted = labels.find_map(|label| Encoding::for_label(label.as_bytes()));
    accepted.unwrap_or(page.encoding).output_encoding()
}

fn is_scripted_button(element: ElementRef) -> bool {
    ["input", "button"].contains(&element.value().name()) && element.attr("onclick").is_some()
}

fn is_captcha_widget(element: ElementRef) -> bool {
    let class = element.attr("class").unwrap_or_default();
    let mut classes = class.split_ascii_whitespace();
    classes.any(|class| ["g-recaptcha", "h-captcha", "cf-turnstile"].contains(&class))
}

fn is_captcha_field(field: &FormField) -> bool {
    let class = field.element.attr("class").unwrap_or_default();
    field.kind == ControlKind::Text
        && format!("{class} {}", marks_of(field.element)).to_lowercase().contains("captcha")
}
