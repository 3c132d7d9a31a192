//! Writes a time in a note as milliseconds since 1970. Use it as `#[serde(with = "millis")]`.

use serde::{Deserialize, Deserializer, Serializer};

use crate::cookie::Timestamp;

pub(crate) fn serialize<S: Serializer>(time: &Timestamp, output: S) -> Result<S::Ok, S::Error> {
    output.serialize_i64(time.unix_millis())
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Timestamp, D::Error> {
    i64::deserialize(input).map(Timestamp::from_unix_millis)
}
