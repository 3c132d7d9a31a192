//! Functions for serde's `deserialize_with`. Each parses a value while the TOML file is being read,
//! so that an error has the value's line.

use std::fmt;
use std::marker::PhantomData;

use serde::de::IntoDeserializer;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::{Deserialize, Deserializer, de};

use super::values::FromText;

/// A value that was parsed from a TOML string.
struct Parsed<T>(T);

impl<'de, T: FromText> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_str(Parser(PhantomData))
    }
}

struct Parser<T>(PhantomData<T>);

impl<T: FromText> de::Visitor<'_> for Parser<T> {
    type Value = Parsed<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Parsed<T>, E> {
        T::parse(text).map(Parsed).map_err(E::custom)
    }
}

/// Reads a string, for a key that may be absent.
pub(super) fn one<'de, D: Deserializer<'de>, T: FromText>(
    source: D,
) -> Result<Option<T>, D::Error> {
    required(source).map(Some)
}

/// Reads a string, for a key that must be there.
pub(super) fn required<'de, D: Deserializer<'de>, T: FromText>(source: D) -> Result<T, D::Error> {
    Ok(Parsed::deserialize(source)?.0)
}

/// Reads what [`list`] does, for a key whose absence means something other than an empty list.
pub(super) fn many<'de, D: Deserializer<'de>, T: FromText>(
    source: D,
) -> Result<Option<Vec<T>>, D::Error> {
    list(source).map(Some)
}

/// Reads an array of strings, or one string.
pub(super) fn list<'de, D: Deserializer<'de>, T: FromText>(source: D) -> Result<Vec<T>, D::Error> {
    source.deserialize_any(ListParser(PhantomData))
}

struct ListParser<T>(PhantomData<T>);

impl<'de, T: FromText> de::Visitor<'de> for ListParser<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes, or an array of such")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![T::parse(text).map_err(E::custom)?])
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let mut values = Vec::new();
        while let Some(Parsed(value)) = items.next_element()? {
            values.push(value);
        }
        Ok(values)
    }
}

/// Reads an array of tables or numbers, or one table or number.
pub(super) fn several<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    source: D,
) -> Result<Vec<T>, D::Error> {
    source.deserialize_any(SeveralParser(PhantomData))
}

struct SeveralParser<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for SeveralParser<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table such as { status = 401 }, a status, or an array of such")
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
        Ok(vec![T::deserialize(number.into_deserializer())?])
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
        Ok(vec![T::deserialize(MapAccessDeserializer::new(table))?])
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items))
    }
}

/// Reads a string that may be a secret. It is read as any TOML value first, since serde's error for a
/// wrong type would quote it.
pub(super) fn secret<'de, D: Deserializer<'de>>(source: D) -> Result<Option<String>, D::Error> {
    match toml::Value::deserialize(source)? {
        toml::Value::String(text) => Ok(Some(text)),
        _ => Err(de::Error::custom("expected text in quotes")),
    }
}
