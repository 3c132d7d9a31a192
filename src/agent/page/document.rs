//! HTML as a tree, by html5ever, with the page's encoding and each control's form.

use std::cell::Cell;
use std::time::{Duration, Instant};

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use html5ever::tokenizer::{BufferQueue, TagKind, Token, TokenSink, TokenSinkResult, Tokenizer};
use html5ever::tree_builder::{TreeBuilder, TreeBuilderOpts, TreeSink};
use html5ever::{Attribute, QualName, TokenizerResult, ns};
use scraper::{ElementRef, Html, HtmlTreeSink};

/// The parser's work grows with the square of the depth. Browsers stop nesting here too.
const MAX_DEPTH: usize = 512;
const MAX_NODES: usize = 200_000;
const MAX_TIME: Duration = Duration::from_secs(2);
/// How much is parsed between two looks at these limits.
const STRIDE: usize = 2048;
/// No page can spell this attribute, since it has a space.
const OWNER: &str = "form owner";

pub(super) struct Document {
    pub html: Html,
    pub encoding: &'static Encoding,
    /// Whether a limit left the rest unread.
    pub is_cut: bool,
}

/// Marks each control with the number of the form that is open at its place in the source. Old
/// devices put a form between a table's rows, and its controls are then not inside it.
struct FormPointer {
    builder: TreeBuilder<<HtmlTreeSink as TreeSink>::Handle, HtmlTreeSink>,
    count: Cell<usize>,
    is_open: Cell<bool>,
}

impl Document {
    /// `charset` is the one in Content-Type.
    pub(super) fn parse(bytes: &[u8], charset: Option<&'static Encoding>) -> Self {
        let given = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(charset);
        let is_utf8 = !bytes.is_ascii() && str::from_utf8(bytes).is_ok();
        let first =
            Self::parse_as(bytes, given.unwrap_or(if is_utf8 { UTF_8 } else { WINDOWS_1252 }));
        match first.declared_encoding().filter(|_| given.is_none()) {
            Some(encoding) if bytes.is_ascii() => Self { encoding, ..first },
            Some(encoding) if encoding != first.encoding && !first.is_cut => {
                Self::parse_as(bytes, encoding)
            }
            _ => first,
        }
    }

    fn parse_as(bytes: &[u8], encoding: &'static Encoding) -> Self {
        let options = TreeBuilderOpts { scripting_enabled: false, ..Default::default() };
        let builder = TreeBuilder::new(HtmlTreeSink::new(Html::new_document()), options);
        let pointer = FormPointer { builder, count: 0.into(), is_open: false.into() };
        let tokenizer = Tokenizer::new(pointer, Default::default());
        let (text, ..) = encoding.decode(bytes);
        let start = Instant::now();
        let input = BufferQueue::default();
        let mut rest = &*text;
        while !rest.is_empty() && start.elapsed() < MAX_TIME && !tokenizer.sink.is_overgrown() {
            let (piece, after) = rest.split_at(rest.ceil_char_boundary(STRIDE));
            input.push_back(piece.into());
            while !matches!(tokenizer.feed(&input), TokenizerResult::Done) {}
            rest = after;
        }
        tokenizer.end();
        Self { html: tokenizer.sink.builder.sink.finish(), encoding, is_cut: !rest.is_empty() }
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

impl FormPointer {
    fn is_overgrown(&self) -> bool {
        let html = self.builder.sink.0.borrow();
        let mut nodes = html.tree.nodes();
        nodes.len() > MAX_NODES
            || nodes.next_back().is_some_and(|last| last.ancestors().count() > MAX_DEPTH)
    }
}

impl TokenSink for FormPointer {
    type Handle = <HtmlTreeSink as TreeSink>::Handle;

    fn process_token(&self, mut token: Token, line: u64) -> TokenSinkResult<Self::Handle> {
        if let Token::TagToken(tag) = &mut token {
            let is_start = tag.kind == TagKind::StartTag;
            if &*tag.name == "form" && !self.is_open.replace(is_start) {
                self.count.update(|count| count + 1);
            }
            if is_start
                && self.is_open.get()
                && ["form", "input", "select", "textarea", "button"].contains(&&*tag.name)
            {
                let name = QualName::new(None, ns!(), OWNER.into());
                tag.attrs.push(Attribute { name, value: self.count.get().to_string().into() });
            }
        }
        self.builder.process_token(token, line)
    }

    fn end(&self) {
        self.builder.end();
    }

    fn adjusted_current_node_present_but_not_in_html_namespace(&self) -> bool {
        self.builder.adjusted_current_node_present_but_not_in_html_namespace()
    }
}
