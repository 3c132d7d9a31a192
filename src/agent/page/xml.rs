//! Finding one value in XML. It is read as a stream, so a large document takes no more memory.

use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::limit::MAX_DEPTH;

/// Finds the first element whose ancestors' names and own name end in `path`. Returns its
/// `attribute` if one is named, and otherwise its text. Namespaces are ignored.
pub(super) fn value_at(body: &[u8], path: &[String], attribute: Option<&str>) -> Option<String> {
    let text = String::from_utf8_lossy(body);
    let mut reader = Reader::from_str(&text);
    // Devices write their XML by hand, so the reader must be lenient.
    let options = reader.config_mut();
    options.expand_empty_elements = true;
    options.check_end_names = false;
    options.allow_dangling_amp = true;

    let mut open_elements: Vec<String> = Vec::new();
    while open_elements.len() <= MAX_DEPTH {
        match reader.read_event().ok()? {
            Event::Start(element) => {
                open_elements.push(element.local_name().into_inner().into());
                if open_elements.ends_with(path) {
                    return match attribute {
                        Some(name) => attribute_of(&element, name),
                        None => text_inside(&mut reader),
                    };
                }
            }
            Event::End(_) => {
                open_elements.pop();
            }
            Event::Eof => break,
            _ => {}
        }
    }
    None
}

fn attribute_of(element: &BytesStart, name: &str) -> Option<String> {
    let mut attributes = element.attributes();
    attributes.with_checks(false);
    let found =
        attributes.flatten().find(|attribute| attribute.key.local_name().into_inner() == name)?;
    Some(found.normalized_value(XmlVersion::Explicit1_0).ok()?.into())
}

/// Reads to the end of the element that has just started, and returns its text.
fn text_inside(reader: &mut Reader<&[u8]>) -> Option<String> {
    let mut text = String::new();
    let mut depth = 1_usize;
    while depth > 0 {
        match reader.read_event().ok()? {
            Event::Start(_) => depth += 1,
            Event::End(_) => depth -= 1,
            Event::Text(piece) => text += &piece,
            Event::CData(piece) => text += &piece,
            Event::GeneralRef(name) => {
                let reference = format!("&{};", &*name);
                text += &unescape(&reference).unwrap_or(reference.as_str().into());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
    Some(text.trim().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_the_end_of_an_elements_ancestry() {
        let body = br#"<?xml version="1.0"?><s:a xmlns:s="x"><b><id>1</id></b>
            <c k="&lt;"><id> 2 &amp;&#51;<![CDATA[<4>]]> </id><none/></c><cut>5"#;
        for (path, attribute, expected) in [
            ("id", None, Some("1")),
            ("a/c/id", None, Some("2 &3<4>")),
            ("none", None, Some("")),
            ("c", Some("k"), Some("<")),
            ("a/id", None, None),
            ("cut", None, None),
        ] {
            let names: Vec<String> = path.split('/').map(Into::into).collect();
            assert_eq!(value_at(body, &names, attribute).as_deref(), expected, "{path}");
        }
    }
}
