//! A form's fields as a query or a body ("form submission" in HTML).

use url::{Url, form_urlencoded};

use super::parts::{Control, ControlKind, Form, SubmitsBy};

pub(crate) const URLENCODED: &str = "application/x-www-form-urlencoded";

/// The body of a submitted form.
pub(crate) struct FormBody {
    pub content_type: String,
    pub bytes: Vec<u8>,
}

impl Form {
    /// Returns the URL that the form's request goes to. With GET, the fields replace the action's
    /// query.
    pub(crate) fn target(&self) -> Option<Url> {
        let mut target = self.action.clone()?;
        if self.submits_by == SubmitsBy::Query {
            target.set_query(Some(&urlencoded(&self.entries())));
        }
        Some(target)
    }

    /// Returns the body of the form's request, if it has one. Only a multipart body uses
    /// `boundary`.
    pub(crate) fn body(&self, boundary: &str) -> Option<FormBody> {
        let (content_type, bytes) = match self.submits_by {
            SubmitsBy::Query => return None,
            SubmitsBy::UrlencodedBody => (URLENCODED.into(), urlencoded(&self.entries()).into()),
            SubmitsBy::MultipartBody => {
                (format!("multipart/form-data; boundary={boundary}"), self.multipart(boundary))
            }
            SubmitsBy::PlainTextBody => ("text/plain".into(), self.plain_text()),
        };
        Some(FormBody { content_type, bytes })
    }

    fn multipart(&self, boundary: &str) -> Vec<u8> {
        let mut body = Vec::new();
        for control in self.named_controls() {
            let name = self.encode(&control.name);
            body.extend(format!("--{boundary}").bytes());
            if control.kind == ControlKind::File {
                body.extend(disposition(&name));
                body.extend(
                    b"; filename=\"\"\r\nContent-Type: application/octet-stream\r\n\r\n\r\n",
                );
            } else {
                body.extend(multipart_field(&name, &self.encode(&control.value)));
            }
        }
        body.extend(format!("--{boundary}--\r\n").bytes());
        body
    }

    fn plain_text(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for (name, value) in self.entries() {
            body.extend([&name[..], b"=", &value, b"\r\n"].concat());
        }
        body
    }

    /// Returns the name and the value of each field that is submitted, in the form's encoding.
    fn entries(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let controls = self.named_controls();
        controls.map(|control| (self.encode(&control.name), self.encode(&control.value))).collect()
    }

    fn named_controls(&self) -> impl Iterator<Item = &Control> {
        self.controls.iter().filter(|control| !control.name.is_empty())
    }

    /// Gives `text` the form's encoding, and CRLF for every kind of line break.
    fn encode(&self, text: &str) -> Vec<u8> {
        let text = text.replace("\r\n", "\n").replace(['\r', '\n'], "\r\n");
        let (bytes, ..) = self.encoding.encode(&text);
        bytes.into()
    }
}

/// Writes names and values as a query, or as a URL-encoded body.
pub(crate) fn urlencoded(entries: &[(Vec<u8>, Vec<u8>)]) -> String {
    let mut text = String::new();
    for (name, value) in entries {
        if !text.is_empty() {
            text.push('&');
        }
        text.extend(form_urlencoded::byte_serialize(name));
        text.push('=');
        text.extend(form_urlencoded::byte_serialize(value));
    }
    text
}

/// Writes one field of a multipart body, from the end of one boundary to the start of the next.
pub(crate) fn multipart_field(name: &[u8], value: &[u8]) -> Vec<u8> {
    [&disposition(name)[..], b"\r\n\r\n", value, b"\r\n"].concat()
}

/// Writes a part's Content-Disposition, with a line break before it and none after it.
fn disposition(name: &[u8]) -> Vec<u8> {
    let mut line = b"\r\nContent-Disposition: form-data; name=\"".to_vec();
    for &byte in name {
        match byte {
            b'"' | b'\r' | b'\n' => line.extend(format!("%{byte:02X}").bytes()),
            _ => line.push(byte),
        }
    }
    line.push(b'"');
    line
}
