//! Reading an origin's responses: values, forms and links, within stated limits.

mod decode;
mod document;
mod form;
mod json;
mod limit;
mod outline;
mod response;
#[cfg(test)]
mod tests;
mod words;
mod xml;

pub(crate) use decode::decompress;
pub(crate) use document::element_holding;
pub(crate) use form::{
    Buttons, Element, Form, Screen, ScreenForm, URLENCODED, is_about_code, multipart_field,
    urlencoded,
};
pub(crate) use json::keys_of as json_keys_of;
pub(crate) use limit::{Limit, MAX_PAGE_BYTES};
pub(crate) use outline::{CodeForm, Demand, Onward, Outline, Prompt};
pub(crate) use response::{RequestedBy, ResponseView, find_cookie, find_header};
pub(crate) use words::{
    Numbers, is_about_hold, is_about_login, is_about_logout, is_about_password, is_about_user,
    is_logout_segment, mentions, stable_words,
};

/// Reads `html` as the page at `url`, for tests and the fuzzer.
#[cfg(any(fuzzing, test))]
pub(crate) fn outline_of(html: impl AsRef<[u8]>, url: &url::Url) -> Outline {
    let markup =
        document::Markup { bytes: html.as_ref().to_vec().into(), content_type: String::new() };
    Outline::of(&markup, url, None, None)
}

/// Runs every reader of this module on arbitrary bytes, for the fuzzer.
#[cfg(any(fuzzing, test))]
pub(crate) fn read_any_page(bytes: &[u8]) {
    const LIMIT: usize = 1 << 16;
    for coding in ["gzip", "deflate", "br", "zstd"].map(http::HeaderValue::from_static) {
        let headers = [(http::header::CONTENT_ENCODING, coding)].into_iter().collect();
        assert!(decompress(&headers, bytes.to_vec().into(), LIMIT).len() <= LIMIT);
    }
    let Ok(url) = "https://a.test/b/c".parse() else { return };
    json::value_at(bytes, &["a".into(), "0".into()]);
    xml::value_at(bytes, &["a".into()], None);
    for form in outline_of(bytes, &url).forms {
        let fields = [form.user(), form.password(), form.code(), form.lone_field()];
        assert!(fields.into_iter().flatten().all(|index| index < form.controls.len()));
        assert!(form.password().is_none() || form.password() != form.user());
        assert_eq!(form.body("boundary").is_some(), form.is_post());
    }
}
