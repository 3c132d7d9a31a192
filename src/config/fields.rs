//! Reading a value where it stands in the TOML file, so that an error has its line.

use std::fmt;
use std::marker::PhantomData;

use serde::de::IntoDeserializer;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::{Deserialize, Deserializer, de};

use super::values::Value;

/// From a TOML string.
struct Parsed<T>(T);

impl<'de, T: Value> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_str(Parser(PhantomData))
    }
}

struct Parser<T>(PhantomData<T>);

impl<T: Value> de::Visitor<'_> for Parser<T> {
    type Value = Parsed<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Parsed<T>, E> {
        T::parse(text).map(Parsed).map_err(E::custom)
    }
}

pub(super) fn one<'de, D: Deserializer<'de>, T: Value>(source: D) -> Result<Option<T>, D::Error> {
    required(source).map(Some)
}

pub(super) fn required<'de, D: Deserializer<'de>, T: Value>(source: D) -> Result<T, D::Error> {
    Ok(Parsed::deserialize(source)?.0)
}

pub(super) fn many<'de, D: Deserializer<'de>, T: Value>(
    source: D,
) -> Result<Option<Vec<T>>, D::Error> {
    list(source).map(Some)
}

/// An array of strings, or one string.
pub(super) fn list<'de, D: Deserializer<'de>, T: Value>(source: D) -> Result<Vec<T>, D::Error> {
    source.deserialize_any(ListParser(PhantomData))
}

struct ListParser<T>(PhantomData<T>);

impl<'de, T: Value> de::Visitor<'de> for ListParser<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes, or an array of such")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![T::parse(text).map_err(E::custom)?])
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .map(|item| item.map(|Parsed(value)| value))
            .collect()
    }
}

/// An array of tables or numbers, or one.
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

/// Text that may be a secret. It is taken as any value, since an error of serde's would quote it.
pub(super) fn secret<'de, D: Deserializer<'de>>(source: D) -> Result<Option<String>, D::Error> {
    match toml::Value::deserialize(source)? {
        toml::Value::String(text) => Ok(Some(text)),
        _ => Err(de::Error::custom("expected text in quotes")),
    }
}
