//! The functions that expressions have beyond Jinja's own. Each takes text, which stands for its
//! UTF-8, or bytes. A hash is given in lower-case hexadecimal.

use std::num::NonZeroU32;
use std::time::SystemTime;

use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use hmac_md5::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use minijinja::value::Rest;
use minijinja::{Environment, Error, ErrorKind, State, Value};

use crate::cookie::Timestamp;
use crate::system::text::hex;

/// The length of the longest key or random value that an expression may ask for.
const MAX_LENGTH: usize = 1024;
/// PBKDF2 gets this many rounds for each unit of fuel.
const ROUNDS_PER_FUEL: u64 = 2;

/// The cause of a failure, in words that hold no value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct BadArgument(pub &'static str);

#[derive(Clone, Copy)]
enum HashAlgorithm {
    Md5,
    Sha1,
    Sha256,
    Sha512,
}

/// Adds our functions and filters to `environment`.
pub(super) fn add_to(environment: &mut Environment<'static>) {
    // A function that `add!` adds is a filter too, so `md5(text)` and `text | md5` are the same.
    macro_rules! add {
        ($name:literal, $function:expr) => {
            environment.add_function($name, $function);
            environment.add_filter($name, $function);
        };
    }
    add!("md5", |state: &State, data: Value| hash(state, &data, HashAlgorithm::Md5));
    add!("sha1", |state: &State, data: Value| hash(state, &data, HashAlgorithm::Sha1));
    add!("sha256", |state: &State, data: Value| hash(state, &data, HashAlgorithm::Sha256));
    add!("sha512", |state: &State, data: Value| hash(state, &data, HashAlgorithm::Sha512));
    add!("hmac", keyed_hash);
    add!("pbkdf2", derived_key);
    add!("hex", |data: Value| Ok::<_, Error>(hex(&bytes_of(&data)?)));
    add!("unhex", from_hex);
    add!("base64", |data: Value| Ok::<_, Error>(BASE64_STANDARD.encode(bytes_of(&data)?)));
    add!("base64url", |data: Value| Ok::<_, Error>(
        BASE64_URL_SAFE_NO_PAD.encode(bytes_of(&data)?)
    ));
    add!("unbase64", from_base64);
    add!("utf16le", to_utf16le);
    add!("xor", exclusive_or);
    add!("bytes", joined_bytes);
    environment.add_function("time", || now().unix_seconds());
    environment.add_function("time_ms", || now().unix_millis());
    // The first 19 characters are the date and the time, up to whole seconds.
    environment.add_function("time_iso", || format!("{:.19}Z", now().rfc3339()));
    environment.add_function("random_hex", random_hex);
    environment.add_function("random_int", random_int);
}

fn hash(state: &State, data: &Value, algorithm: HashAlgorithm) -> Result<String, Error> {
    let data = bytes_of(data)?;
    pay_for_reading(state, &data)?;
    let function = match algorithm {
        HashAlgorithm::Md5 => return Ok(hex(&Md5::digest(data))),
        HashAlgorithm::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
        HashAlgorithm::Sha256 => &digest::SHA256,
        HashAlgorithm::Sha512 => &digest::SHA512,
    };
    Ok(hex(digest::digest(function, &data).as_ref()))
}

fn keyed_hash(state: &State, data: Value, key: Value, algorithm: &str) -> Result<String, Error> {
    let data = bytes_of(&data)?;
    let key = bytes_of(&key)?;
    pay_for_reading(state, &data)?;
    pay_for_reading(state, &key)?;
    let function = match HashAlgorithm::named(algorithm)? {
        HashAlgorithm::Md5 => {
            let keyed = Hmac::<Md5>::new_from_slice(&key)
                .map_err(|_| bad_argument("the key is not usable"))?;
            return Ok(hex(&keyed.chain_update(data).finalize().into_bytes()));
        }
        HashAlgorithm::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        HashAlgorithm::Sha256 => hmac::HMAC_SHA256,
        HashAlgorithm::Sha512 => hmac::HMAC_SHA512,
    };
    Ok(hex(hmac::sign(&hmac::Key::new(function, &key), &data).as_ref()))
}

/// Derives a key with PBKDF2. `options` are the algorithm, and then a length in bytes if that is
/// not the hash's own.
fn derived_key(
    state: &State,
    password: Value,
    salt: Value,
    rounds: Value,
    options: Rest<Value>,
) -> Result<String, Error> {
    let algorithm = options.first().and_then(Value::as_str).unwrap_or_default();
    let length = options.get(1).map(|length| length.as_usize().unwrap_or_default());
    let (function, hash_length) = match HashAlgorithm::named(algorithm)? {
        HashAlgorithm::Md5 => return Err(bad_argument("pbkdf2 takes sha1, sha256 or sha512")),
        HashAlgorithm::Sha1 => (pbkdf2::PBKDF2_HMAC_SHA1, 20),
        HashAlgorithm::Sha256 => (pbkdf2::PBKDF2_HMAC_SHA256, 32),
        HashAlgorithm::Sha512 => (pbkdf2::PBKDF2_HMAC_SHA512, 64),
    };
    let rounds: Result<NonZeroU32, _> = rounds.to_string().trim().parse();
    let rounds =
        rounds.map_err(|_| bad_argument("the count of rounds is not a number from 1 up"))?;
    let mut key = vec![0; checked_length(length.unwrap_or(hash_length))?];
    let blocks = key.len().div_ceil(hash_length) as u64;
    state.consume_fuel(blocks * u64::from(rounds.get()) / ROUNDS_PER_FUEL)?;
    let password = bytes_of(&password)?;
    let salt = bytes_of(&salt)?;
    pay_for_reading(state, &password)?;
    pay_for_reading(state, &salt)?;
    pbkdf2::derive(function, rounds, &salt, &password, &mut key);
    Ok(hex(&key))
}

fn from_hex(text: &str) -> Result<Value, Error> {
    let bytes = data_encoding::HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes());
    bytes
        .map(Value::from_bytes)
        .map_err(|_| bad_argument("unhex was given text that is not hexadecimal"))
}

/// Decodes Base64 in the standard or the URL-safe alphabet, with or without padding.
fn from_base64(text: &str) -> Result<Value, Error> {
    let options =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let standard = text.replace('-', "+").replace('_', "/").replace(char::is_whitespace, "");
    let bytes = GeneralPurpose::new(&STANDARD, options).decode(standard);
    bytes
        .map(Value::from_bytes)
        .map_err(|_| bad_argument("unbase64 was given text that is not Base64"))
}

fn to_utf16le(text: &str) -> Value {
    Value::from_bytes(text.encode_utf16().flat_map(u16::to_le_bytes).collect())
}

fn exclusive_or(left: Value, right: Value) -> Result<Value, Error> {
    let left = bytes_of(&left)?;
    let right = bytes_of(&right)?;
    if left.len() != right.len() {
        return Err(bad_argument("xor was given two values of different lengths"));
    }
    Ok(Value::from_bytes(left.iter().zip(right).map(|(left, right)| left ^ right).collect()))
}

/// Joins values as bytes. Jinja's `~` makes text, and so would damage bytes that are not UTF-8.
fn joined_bytes(state: &State, parts: Rest<Value>) -> Result<Value, Error> {
    let mut joined = Vec::new();
    for part in parts.iter() {
        let part = bytes_of(part)?;
        pay_for_reading(state, &part)?;
        joined.extend(part);
    }
    Ok(Value::from_bytes(joined))
}

/// Returns a random text of `digits` hexadecimal digits.
fn random_hex(digits: usize) -> Result<String, Error> {
    let mut bytes = vec![0; checked_length(digits)?];
    fill_randomly(&mut bytes)?;
    Ok(hex(&bytes)[..digits].into())
}

/// Returns a random number from `low` to `high`, both included.
fn random_int(low: i64, high: i64) -> Result<i128, Error> {
    if high < low {
        return Err(bad_argument("random_int was given a range with no number in it"));
    }
    let mut bytes = [0; 16];
    fill_randomly(&mut bytes)?;
    let count = i128::from(high) - i128::from(low) + 1;
    Ok(i128::from(low) + i128::from_le_bytes(bytes).rem_euclid(count))
}

impl HashAlgorithm {
    fn named(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().replace('-', "").as_str() {
            "md5" => Ok(Self::Md5),
            "sha1" => Ok(Self::Sha1),
            "sha256" => Ok(Self::Sha256),
            "sha512" => Ok(Self::Sha512),
            _ => Err(bad_argument("the algorithm is not md5, sha1, sha256 or sha512")),
        }
    }
}

/// Returns the bytes of a text or of a byte string. A number gives its decimal digits.
fn bytes_of(value: &Value) -> Result<Vec<u8>, Error> {
    match value.as_bytes() {
        Some(bytes) => Ok(bytes.into()),
        None if value.is_number() => Ok(value.to_string().into()),
        None => {
            Err(bad_argument("a function was given something that is not text, bytes or a number"))
        }
    }
}

/// Uses up one unit of the expression's fuel for every 64 bytes.
fn pay_for_reading(state: &State, bytes: &[u8]) -> Result<(), Error> {
    state.consume_fuel(bytes.len() as u64 / 64)
}

fn checked_length(length: usize) -> Result<usize, Error> {
    if (1..=MAX_LENGTH).contains(&length) {
        Ok(length)
    } else {
        Err(bad_argument("a length is not from 1 to 1024"))
    }
}

fn fill_randomly(bytes: &mut [u8]) -> Result<(), Error> {
    aws_lc_rs::rand::fill(bytes).map_err(|_| bad_argument("the system has no random numbers"))
}

fn bad_argument(cause: &'static str) -> Error {
    Error::from(ErrorKind::InvalidOperation).with_source(BadArgument(cause))
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
