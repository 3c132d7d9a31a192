//! HTML as a tree, by html5ever, with the page's encoding and each control's form.

use std::cell::Cell;
use std::time::Instant;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use html5ever::tokenizer::{
    BufferQueue, Tag, TagKind, Token, TokenSink, TokenSinkResult, Tokenizer,
};
use html5ever::tree_builder::{TreeBuilder, TreeBuilderOpts, TreeSink};
use html5ever::{Attribute, QualName, TokenizerResult, ns};
use scraper::{ElementRef, Html, HtmlTreeSink};

use super::limit::{Limit, MAX_DEPTH, MAX_NODES, MAX_PARSE_TIME};

/// How much is parsed between two looks at the time and the depth.
const STRIDE: usize = 2048;
/// No page can spell this attribute, since it has a space.
const OWNER: &str = "form owner";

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
    forms_opened: Cell<usize>,
    is_in_form: Cell<bool>,
    nodes: Cell<usize>,
    attributes: Cell<usize>,
}

impl Document {
    /// `charset` is the one in Content-Type.
    pub(super) fn parse(bytes: &[u8], charset: Option<&'static Encoding>) -> Self {
        let given = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(charset);
        let is_utf8 = !bytes.is_ascii() && str::from_utf8(bytes).is_ok();
        let first =
            Self::parse_as(bytes, given.unwrap_or(if is_utf8 { UTF_8 } else { WINDOWS_1252 }));
        if given.is_some() {
            return first;
        }
        match first.declared_encoding() {
            Some(encoding) if bytes.is_ascii() => Self { encoding, ..first },
            Some(encoding) if encoding != first.encoding && first.cut_by.is_none() => {
                // Two trees at once would double the memory that a page can take.
                drop(first);
                Self::parse_as(bytes, encoding)
            }
            _ => first,
        }
    }

    fn parse_as(bytes: &[u8], encoding: &'static Encoding) -> Self {
        let tokenizer = Tokenizer::new(TokenFilter::new(), Default::default());
        let (text, ..) = encoding.decode(bytes);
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
        Self { html: tokenizer.sink.builder.sink.finish(), encoding, cut_by }
    }

    fn declared_encoding(&self) -> Option<&'static Encoding> {
        let declared = |meta: ElementRef| match meta.attr("charset") {
            Some(label) => Encoding::for_label(label.as_bytes()),
            None => charset_in(meta.attr("content").filter(|_| meta.attr("http-equiv").is_some())?),
        };
        self.all(&["meta"]).find_map(declared).map(Encoding::output_encoding)
    }

    /// The elements with one of these names, in their order.
    pub(super) fn all<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = ElementRef<'a>> {
        let elements = self.html.tree.root().descendants().filter_map(ElementRef::wrap);
        let is_inert =
            |element: &ElementRef| element.ancestors().any(|node| node.value().is_fragment());
        elements
            .filter(|element| names.contains(&element.value().name()))
            .filter(move |element| !is_inert(element))
    }
}

/// The number that a form shares with its controls.
pub(super) fn form_number<'a>(element: ElementRef<'a>) -> Option<&'a str> {
    let mut around = element.ancestors().filter_map(ElementRef::wrap);
    element.attr(OWNER).or_else(|| around.find(|it| it.value().name() == "form")?.attr(OWNER))
}

pub(super) fn charset_in(content_type: &str) -> Option<&'static Encoding> {
    let content_type = content_type.to_ascii_lowercase();
    let label = content_type.split_once("charset")?.1.trim_start_matches([' ', '=', '"', '\'']);
    Encoding::for_label(label.split([';', '"', '\'']).next()?.as_bytes())
}

impl TokenFilter {
    fn new() -> Self {
        let options = TreeBuilderOpts { scripting_enabled: false, ..Default::default() };
        Self {
            builder: TreeBuilder::new(HtmlTreeSink::new(Html::new_document()), options),
            forms_opened: Cell::new(0),
            is_in_form: Cell::new(false),
            nodes: Cell::new(0),
            attributes: Cell::new(0),
        }
    }

    /// Marks a control with the number of the form that is open at its place in the source. Old
    /// devices put a form between a table's rows, and its controls are then not inside it.
    fn mark_owner(&self, tag: &mut Tag) {
        let is_start = tag.kind == TagKind::StartTag;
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
            self.attributes.update(|count| count + element.attrs.len());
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
        if let Token::TagToken(tag) = &mut token {
            self.mark_owner(tag);
        }
        let result = self.builder.process_token(token, line);
        self.count_new_nodes();
        result
    }

    fn end(&self) {
        self.builder.end();
    }

    fn adjusted_current_node_present_but_not_in_html_namespace(&self) -> bool {
        self.builder.adjusted_current_node_present_but_not_in_html_namespace()
    }
}
