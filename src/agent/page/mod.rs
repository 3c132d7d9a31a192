//! Reading what an origin answers: values, forms and links, within stated limits.

mod answer;
mod decode;
mod document;
mod form;
mod outline;

#[cfg(test)]
mod tests;
mod words;

pub(crate) use answer::{Answer, find_cookie, find_header};
pub(crate) use decode::decompress;
pub(crate) use form::Form;
pub(crate) use outline::Onward;
pub(crate) use outline::Outline;
pub(crate) use outline::Prompt;
pub(crate) use words::{is_about_login, is_about_logout, steady_words};

/// For the fuzzer.
#[cfg(any(fuzzing, test))]
pub(crate) fn read_any_page(bytes: &[u8]) {
    const LIMIT: usize = 1 << 16;
    for coding in ["gzip", "deflate", "br", "zstd"].map(http::HeaderValue::from_static) {
        let headers = [(http::header::CONTENT_ENCODING, coding)].into_iter().collect();
        assert!(decompress(&headers, bytes.to_vec().into(), LIMIT).len() <= LIMIT);
    }
    let Ok(url) = "https://a.test/b/c".parse() else { return };
    for form in outline::Outline::of(&document::Document::parse(bytes, None), &url, None).forms {
        let fields = [form.user(), form.password(), form.code(), form.lone_field()];
        assert!(fields.into_iter().flatten().all(|index| index < form.controls.len()));
        assert!(form.password().is_none() || form.password() != form.user());
        assert!(form.entries().len() <= form.controls.len());
    }
}
