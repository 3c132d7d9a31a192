//! HTML as a tree, by html5ever, with the page's encoding and each control's form.

use std::cell::Cell;
use std::time::Instant;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use html5ever::tokenizer::{
    BufferQueue, Tag, TagKind, Token, TokenSink, TokenSinkResult, Tokenizer,
};
use html5ever::tree_builder::{TreeBuilder, TreeBuilderOpts, TreeSink};
use html5ever::{Attribute, QualName, TokenizerResult, ns};
use scraper::{ElementRef, Html, HtmlTreeSink};

use super::limit::{BYTES_PER_NODE, Limit, MAX_DEPTH, MAX_NODES, MAX_PARSE_TIME};
use super::words::MAX_LABEL;

/// How much is parsed between two checks of the limits.
const CHUNK_BYTES: usize = 2048;
/// The attribute that we add to a form and its controls, with the form's number as its value. No
/// page can forge this attribute, since its name has a space.
const OWNER_ATTRIBUTE: &str = "form owner";

/// A page's bytes, before they are decoded and parsed.
pub(super) struct Markup {
    pub bytes: Bytes,
    pub content_type: String,
}

/// Whether a page is parsed as by a browser that runs scripts, to which `<noscript>` holds only
/// text.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scripting {
    On,
    Off,
}

/// A parsed page.
pub(super) struct Document {
    pub html: Html,
    pub encoding: &'static Encoding,
    /// The limit that left the rest of the page unread, if any did.
    pub cut_by: Option<Limit>,
}

/// Stands between html5ever's tokenizer and its tree builder. It marks each control with its form,
/// and drops all tokens once the tree is too large.
struct TokenFilter {
    builder: TreeBuilder<<HtmlTreeSink as TreeSink>::Handle, HtmlTreeSink>,
    is_xhtml: bool,
    forms_opened: Cell<usize>,
    is_in_form: Cell<bool>,
    open_templates: Cell<usize>,
    nodes: Cell<usize>,
    attributes: Cell<usize>,
}

impl Markup {
    /// Parses the page in the encoding that a browser would choose.
    pub(super) fn parse(&self, scripting: Scripting) -> Document {
        if let Some(encoding) = self.named_encoding() {
            return self.parse_as(encoding, scripting);
        }
        let by_xml_declaration = xml_encoding(&self.bytes);
        if self.is_xhtml() {
            return self.parse_as(by_xml_declaration.unwrap_or(UTF_8), scripting);
        }

        let is_utf8 = !self.bytes.is_ascii() && str::from_utf8(&self.bytes).is_ok();
        let guess = by_xml_declaration.unwrap_or(if is_utf8 { UTF_8 } else { WINDOWS_1252 });
        // A `<meta>` may name another encoding, but only a parse can find that element.
        let first = self.parse_as(guess, scripting);
        match first.declared_encoding() {
            // ASCII needs no second parse. The encoding still matters for what forms submit.
            Some(encoding) if self.bytes.is_ascii() => Document { encoding, ..first },
            Some(encoding) if encoding != guess && first.cut_by.is_none() => {
                // Two trees at once would double the memory that a page can take.
                drop(first);
                self.parse_as(encoding, scripting)
            }
            _ => first,
        }
    }

    /// Returns the encoding that a byte-order mark or the Content-Type names.
    pub(super) fn named_encoding(&self) -> Option<&'static Encoding> {
        let by_bom = Encoding::for_bom(&self.bytes).map(|(encoding, _)| encoding);
        by_bom.or(charset_in(&self.content_type))
    }

    /// Parses the page in `encoding`, and stops early if the page passes a limit.
    fn parse_as(&self, encoding: &'static Encoding, scripting: Scripting) -> Document {
        let filter = TokenFilter::new(scripting, self.is_xhtml());
        let tokenizer = Tokenizer::new(filter, Default::default());
        let (text, ..) = encoding.decode(&self.bytes);
        let start = Instant::now();
        let input = BufferQueue::default();
        let mut rest = &*text;
        let mut cut_by = None;
        while !rest.is_empty() && cut_by.is_none() {
            let (piece, after) = rest.split_at(rest.ceil_char_boundary(CHUNK_BYTES));
            input.push_back(piece.into());
            // The tokenizer may pause before the end of its input, as it does after a script.
            while !matches!(tokenizer.feed(&input), TokenizerResult::Done) {}
            rest = after;
            if tokenizer.sink.is_full() {
                cut_by = Some(Limit::Nodes);
            } else if tokenizer.sink.depth() > MAX_DEPTH {
                cut_by = Some(Limit::Depth);
            } else if start.elapsed() > MAX_PARSE_TIME {
                cut_by = Some(Limit::Time);
            }
        }
        tokenizer.end();
        Document { html: tokenizer.sink.builder.sink.finish(), encoding, cut_by }
    }

    fn is_xhtml(&self) -> bool {
        crate::cookie::starts_with_ignore_case(self.content_type.as_bytes(), "application/xhtml")
    }
}

impl Document {
    /// Takes out what is inside each `<template>`, which a browser neither shows nor submits.
    pub(super) fn without_templates(mut self) -> Self {
        let contents = self.html.tree.nodes().filter(|node| node.value().is_fragment());
        let ids: Vec<_> = contents.map(|node| node.id()).collect();
        for id in ids {
            if let Some(mut content) = self.html.tree.get_mut(id) {
                content.detach();
            }
        }
        self
    }

    /// Returns the page's elements, in document order.
    pub(super) fn elements(&self) -> impl Iterator<Item = ElementRef<'_>> {
        self.html.tree.root().descendants().filter_map(ElementRef::wrap)
    }

    /// Returns the HTML elements that have one of `names`, in document order.
    pub(super) fn all<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = ElementRef<'a>> {
        self.elements()
            .filter(|element| names.contains(&element.value().name()) && is_html(*element))
    }

    /// Returns the first encoding that a `<meta>` names.
    fn declared_encoding(&self) -> Option<&'static Encoding> {
        for meta in self.all(&["meta"]) {
            let is_content_type = meta
                .attr("http-equiv")
                .is_some_and(|header| header.eq_ignore_ascii_case("content-type"));
            let declared = match (meta.attr("charset"), meta.attr("content")) {
                (Some(label), _) => Encoding::for_label(label.as_bytes()),
                (None, Some(content)) if is_content_type => charset_in(content),
                _ => None,
            };
            if let Some(encoding) = declared {
                return Some(encoding.output_encoding());
            }
        }
        None
    }
}

/// Returns a CSS selector for the `<input>` or `<meta>` whose value is `value`. The element must be
/// the first of its name, since a capture takes the first match.
pub(crate) fn element_holding(page: &Bytes, content_type: &str, value: &str) -> Option<String> {
    let markup = Markup { bytes: page.clone(), content_type: content_type.into() };
    let document = markup.parse(Scripting::Off);
    let mut seen = std::collections::HashSet::new();
    for element in document.all(&["input", "meta"]) {
        let Some(name) = element.attr("name").filter(|name| !name.contains(['\'', '\\'])) else {
            continue;
        };
        let selector = format!("{}[name='{name}']", element.value().name());
        let is_first_of_name = seen.insert(selector.clone());
        if is_first_of_name && element.attr("value").or(element.attr("content")) == Some(value) {
            return Some(selector);
        }
    }
    None
}

/// Returns the number of the form that `element` is, or belongs to.
pub(super) fn form_number<'a>(element: ElementRef<'a>) -> Option<&'a str> {
    if let Some(number) = element.attr(OWNER_ATTRIBUTE) {
        return Some(number);
    }
    let mut ancestors = element.ancestors().filter_map(ElementRef::wrap);
    let form = ancestors.find(|ancestor| ancestor.value().name() == "form")?;
    form.attr(OWNER_ATTRIBUTE)
}

/// True if an element is HTML's own, and not one of the same name in SVG or MathML.
pub(super) fn is_html(element: ElementRef) -> bool {
    element.value().name.ns == ns!(html)
}

/// Returns the start of an element's text, with single spaces between its words.
pub(super) fn label_text(element: ElementRef) -> String {
    // Many fields may share one label, so the nodes and the bytes that are read are limited too.
    let texts = element.descendants().take(MAX_LABEL).filter_map(|node| node.value().as_text());
    let words =
        texts.flat_map(|text| text[..text.floor_char_boundary(8 * MAX_LABEL)].split_whitespace());
    let spaced = words.flat_map(|word| std::iter::once(' ').chain(word.chars()));
    spaced.skip(1).take(MAX_LABEL).collect()
}

fn charset_in(content_type: &str) -> Option<&'static Encoding> {
    encoding_after("charset", content_type)
}

/// Returns the encoding that `<?xml version="1.0" encoding="…"?>` names at the start of a page.
fn xml_encoding(page: &[u8]) -> Option<&'static Encoding> {
    let declaration = page.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    Some(encoding_after("encoding", str::from_utf8(declaration).ok()?)?.output_encoding())
}

/// Returns the encoding whose name follows `key` in `text`, as in `charset="utf-8"`.
fn encoding_after(key: &str, text: &str) -> Option<&'static Encoding> {
    let text = text.to_ascii_lowercase();
    let label = text.split_once(key)?.1.trim_start_matches([' ', '=', '"', '\'']);
    Encoding::for_label(label.split([';', '"', '\'']).next()?.as_bytes())
}

impl TokenFilter {
    fn new(scripting: Scripting, is_xhtml: bool) -> Self {
        let scripting_enabled = scripting == Scripting::On;
        let options = TreeBuilderOpts { scripting_enabled, ..Default::default() };
        Self {
            builder: TreeBuilder::new(HtmlTreeSink::new(Html::new_document()), options),
            is_xhtml,
            forms_opened: Cell::new(0),
            is_in_form: Cell::new(false),
            open_templates: Cell::new(0),
            nodes: Cell::new(0),
            attributes: Cell::new(0),
        }
    }

    /// Marks a control with the number of the form that is open at its place in the source. Old
    /// devices put a form between a table's rows, and its controls are then not inside it.
    fn mark_owner(&self, tag: &mut Tag) {
        let is_start = tag.kind == TagKind::StartTag;
        if &*tag.name == "template" {
            let open = self.open_templates.get();
            self.open_templates.set(if is_start { open + 1 } else { open.saturating_sub(1) });
        }
        if self.open_templates.get() > 0 {
            return;
        }
        if &*tag.name == "form" {
            if !self.is_in_form.get() {
                self.forms_opened.update(|count| count + 1);
            }
            self.is_in_form.set(is_start);
        }
        if is_start
            && self.is_in_form.get()
            && ["form", "input", "select", "textarea", "button"].contains(&&*tag.name)
        {
            let name = QualName::new(None, ns!(), OWNER_ATTRIBUTE.into());
            tag.attrs.push(Attribute { name, value: self.forms_opened.get().to_string().into() });
        }
    }

    /// Counts what the last token has added to the tree. One token can add hundreds of elements.
    fn count_new_nodes(&self) {
        let html = self.builder.sink.0.borrow();
        let nodes = html.tree.nodes();
        let added = nodes.len() - self.nodes.get();
        self.nodes.set(nodes.len());
        for element in nodes.rev().take(added).filter_map(|node| node.value().as_element()) {
            for (_, value) in &element.attrs {
                self.attributes.update(|count| count + 1 + value.len() / BYTES_PER_NODE);
            }
        }
    }

    fn is_full(&self) -> bool {
        self.nodes.get() + self.attributes.get() > MAX_NODES
    }

    /// Returns the number of ancestors of the newest node.
    fn depth(&self) -> usize {
        let html = self.builder.sink.0.borrow();
        html.tree.nodes().next_back().map_or(0, |newest| newest.ancestors().count())
    }
}

impl TokenSink for TokenFilter {
    type Handle = <HtmlTreeSink as TreeSink>::Handle;

    fn process_token(&self, mut token: Token, line: u64) -> TokenSinkResult<Self::Handle> {
        if self.is_full() {
            return TokenSinkResult::Continue;
        }
        let mut follow_up = None;
        if let Token::TagToken(tag) = &mut token {
            // In XHTML `<script/>` is a whole element. As HTML it would swallow the rest of the
            // page.
            if self.is_xhtml && tag.self_closing {
                tag.self_closing = false;
                let end_tag = Tag { kind: TagKind::EndTag, attrs: Vec::new(), ..tag.clone() };
                follow_up = Some(Token::TagToken(end_tag));
            }
            // HTML drops a textarea's first line break and XHTML does not, so HTML gets one to
            // drop.
            if self.is_xhtml
                && follow_up.is_none()
                && tag.kind == TagKind::StartTag
                && &*tag.name == "textarea"
            {
                follow_up = Some(Token::CharacterTokens("\n".into()));
            }
            self.mark_owner(tag);
        }
        let result = self.builder.process_token(token, line);
        self.count_new_nodes();
        match follow_up {
            Some(end_tag @ Token::TagToken(_)) => self.process_token(end_tag, line),
            Some(line_break) => {
                drop(self.process_token(line_break, line));
                result
            }
            None => result,
        }
    }

    fn end(&self) {
        self.builder.end();
    }

    fn adjusted_current_node_present_but_not_in_html_namespace(&self) -> bool {
        self.builder.adjusted_current_node_present_but_not_in_html_namespace()
    }
}
