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

/// How much is parsed between two looks at the time and the depth.
const STRIDE: usize = 2048;
/// No page can spell this attribute, since it has a space.
const OWNER: &str = "form owner";

/// A page as it came.
pub(super) struct Markup {
    pub bytes: Bytes,
    pub content_type: String,
}

/// Whether a page is parsed as by a browser that runs scripts, to which `<noscript>` holds only text.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scripting {
    On,
    Off,
}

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
        let first = self.parse_as(guess, scripting);
        match first.declared_encoding() {
            Some(encoding) if self.bytes.is_ascii() => Document { encoding, ..first },
            Some(encoding) if encoding != guess && first.cut_by.is_none() => {
                // Two trees at once would double the memory that a page can take.
                drop(first);
                self.parse_as(encoding, scripting)
            }
            _ => first,
        }
    }

    /// The encoding that a byte-order mark or the Content-Type names.
    pub(super) fn named_encoding(&self) -> Option<&'static Encoding> {
        let by_bom = Encoding::for_bom(&self.bytes).map(|(encoding, _)| encoding);
        by_bom.or(charset_in(&self.content_type))
    }

    fn parse_as(&self, encoding: &'static Encoding, scripting: Scripting) -> Document {
        let filter = TokenFilter::new(scripting, self.is_xhtml());
        let tokenizer = Tokenizer::new(filter, Default::default());
        let (text, ..) = encoding.decode(&self.bytes);
        let start = Instant::now();
        let input = BufferQueue::default();
        let mut rest = &*text;
        let mut cut_by = None;
        while !rest.is_empty() && cut_by.is_none() {
            let (piece, after) = rest.split_at(rest.ceil_char_boundary(STRIDE));
            input.push_back(piece.into());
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
        for id in contents.map(|node| node.id()).collect::<Vec<_>>() {
            if let Some(mut content) = self.html.tree.get_mut(id) {
                content.detach();
            }
        }
        self
    }

    /// The page's elements, in their order.
    pub(super) fn elements(&self) -> impl Iterator<Item = ElementRef<'_>> {
        self.html.tree.root().descendants().filter_map(ElementRef::wrap)
    }

    /// The HTML elements with one of these names, in their order.
    pub(super) fn all<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = ElementRef<'a>> {
        self.elements().filter(|it| names.contains(&it.value().name()) && is_html(*it))
    }

    fn declared_encoding(&self) -> Option<&'static Encoding> {
        for meta in self.all(&["meta"]) {
            let is_type =
                meta.attr("http-equiv").is_some_and(|it| it.eq_ignore_ascii_case("content-type"));
            let declared = match (meta.attr("charset"), meta.attr("content")) {
                (Some(label), _) => Encoding::for_label(label.as_bytes()),
                (None, Some(content)) if is_type => charset_in(content),
                _ => None,
            };
            if let Some(encoding) = declared {
                return Some(encoding.output_encoding());
            }
        }
        None
    }
}

/// A selector for the field or the `<meta>` of a page whose value is `value`, if one is the first of its name.
pub(crate) fn element_holding(page: &Bytes, content_type: &str, value: &str) -> Option<String> {
    let markup = Markup { bytes: page.clone(), content_type: content_type.into() };
    let document = markup.parse(Scripting::Off);
    let mut seen = std::collections::HashSet::new();
    for element in document.all(&["input", "meta"]) {
        let Some(name) = element.attr("name").filter(|name| !name.contains(['\'', '\\'])) else {
            continue;
        };
        let selector = format!("{}[name='{name}']", element.value().name());
        if seen.insert(selector.clone())
            && element.attr("value").or(element.attr("content")) == Some(value)
        {
            return Some(selector);
        }
    }
    None
}

/// The number that a form shares with its controls.
pub(super) fn form_number<'a>(element: ElementRef<'a>) -> Option<&'a str> {
    let mut around = element.ancestors().filter_map(ElementRef::wrap);
    element.attr(OWNER).or_else(|| around.find(|it| it.value().name() == "form")?.attr(OWNER))
}

/// Whether an element is HTML's own, and not one of the same name in SVG or MathML.
pub(super) fn is_html(element: ElementRef) -> bool {
    element.value().name.ns == ns!(html)
}

/// The start of an element's text, with single spaces between its words.
pub(super) fn label_text(element: ElementRef) -> String {
    // Many fields may share one label, so the search for its words has an end too.
    let texts = element.descendants().take(MAX_LABEL).filter_map(|node| node.value().as_text());
    let words =
        texts.flat_map(|text| text[..text.floor_char_boundary(8 * MAX_LABEL)].split_whitespace());
    let spaced = words.flat_map(|word| std::iter::once(' ').chain(word.chars()));
    spaced.skip(1).take(MAX_LABEL).collect()
}

fn charset_in(content_type: &str) -> Option<&'static Encoding> {
    encoding_after("charset", content_type)
}

/// The encoding that `<?xml version="1.0" encoding="…"?>` names at the start of a page.
fn xml_encoding(page: &[u8]) -> Option<&'static Encoding> {
    let declaration = page.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    Some(encoding_after("encoding", str::from_utf8(declaration).ok()?)?.output_encoding())
}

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
            let name = QualName::new(None, ns!(), OWNER.into());
            tag.attrs.push(Attribute { name, value: self.forms_opened.get().to_string().into() });
        }
    }

    /// Counts what the last token has added to the tree. One token can add hundreds of elements.
    fn count_new_nodes(&self) {
        let html = self.builder.sink.0.borrow();
        let nodes = html.tree.nodes();
        let added = nodes.len() - self.nodes.replace(nodes.len());
        for element in nodes.rev().take(added).filter_map(|node| node.value().as_element()) {
            for (_, value) in &element.attrs {
                self.attributes.update(|count| count + 1 + value.len() / BYTES_PER_NODE);
            }
        }
    }

    fn is_full(&self) -> bool {
        self.nodes.get() + self.attributes.get() > MAX_NODES
    }

    /// How deep the newest node is.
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
            // In XHTML `<script/>` is a whole element. As HTML it would swallow the rest of the page.
            if self.is_xhtml && tag.self_closing {
                tag.self_closing = false;
                let end_tag = Tag { kind: TagKind::EndTag, attrs: Vec::new(), ..tag.clone() };
                follow_up = Some(Token::TagToken(end_tag));
            }
            // HTML drops a textarea's first line break and XHTML does not, so HTML gets one to drop.
            if self.is_xhtml && tag.kind == TagKind::StartTag && &*tag.name == "textarea" {
                follow_up.get_or_insert(Token::CharacterTokens("\n".into()));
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
