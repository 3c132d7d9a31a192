//! One-time codes (RFC 6238).

use std::time::{Duration, SystemTime};

use aws_lc_rs::hmac;
use url::Url;

use crate::cookie::Timestamp;

/// The length of the shortest key that is accepted, in bytes.
const MIN_KEY_BYTES: usize = 10;

/// A generator of one account's one-time codes.
pub(super) struct Totp {
    key: hmac::Key,
    digits: u32,
    /// How many seconds each code lasts.
    period: u64,
}

impl Totp {
    /// Parses a key in Base32, or the `otpauth://` URL of a QR code.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let url = Url::parse(text.trim()).ok().filter(|url| url.scheme() == "otpauth");
        let url = url.as_ref();
        let secret = decode_key(&parameter(url, "secret").unwrap_or(text.to_uppercase()))?;
        let algorithm = match parameter(url, "algorithm").as_deref() {
            None | Some("SHA1") => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Some("SHA256") => hmac::HMAC_SHA256,
            Some("SHA512") => hmac::HMAC_SHA512,
            Some(_) => return None,
        };
        let digits = parameter(url, "digits").as_deref().unwrap_or("6").parse().ok()?;
        let period = parameter(url, "period").as_deref().unwrap_or("30").parse().ok()?;
        if secret.len() < MIN_KEY_BYTES
            || !(6..=9).contains(&digits)
            || !(1..=300).contains(&period)
        {
            return None;
        }
        Some(Self { key: hmac::Key::new(algorithm, &secret), digits, period })
    }

    /// Returns a code that no login has used. A server accepts each code once, so this waits for
    /// the next code if the previous login may have used the current one.
    pub(super) async fn fresh_code(&self, previous_login: Timestamp) -> String {
        let used_counter = self.counter(previous_login);
        if used_counter == self.counter(now()) {
            let next_code_at = Timestamp::from_unix_millis(0)
                + Duration::from_secs((used_counter + 1) * self.period);
            tracing::debug!("waiting for the next one-time code");
            tokio::time::sleep(next_code_at.since(now()) + Duration::from_millis(50)).await;
        }
        self.code(now())
    }

    /// Returns the number of whole periods from the Unix epoch to `time`.
    fn counter(&self, time: Timestamp) -> u64 {
        time.unix_seconds().max(0).unsigned_abs() / self.period
    }

    /// Returns the code for `time` (RFC 4226 §5.3).
    fn code(&self, time: Timestamp) -> String {
        let tag = hmac::sign(&self.key, &self.counter(time).to_be_bytes());
        let offset = tag.as_ref().last().map_or(0, |byte| usize::from(byte & 0x0F));
        let number =
            tag.as_ref()[offset..].first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
        let code = (number & 0x7FFF_FFFF) % 10_u32.pow(self.digits);
        format!("{code:0width$}", width = self.digits as usize)
    }
}

/// Returns a parameter of an `otpauth://` URL, in upper case.
fn parameter(url: Option<&Url>, name: &str) -> Option<String> {
    let (_, value) = url?.query_pairs().find(|(key, _)| key == name)?;
    Some(value.to_uppercase())
}

/// Decodes a key in upper-case Base32, which may have spaces, dashes and padding.
fn decode_key(text: &str) -> Option<Vec<u8>> {
    let text = text.replace(|c: char| c.is_whitespace() || "-=".contains(c), "");
    let mut base32 = data_encoding::BASE32_NOPAD.specification();
    base32.check_trailing_bits = false;
    base32.encoding().ok()?.decode(text.as_bytes()).ok()
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_those_of_the_rfc() {
        let key = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
        let code = |text: &str, seconds: i64| {
            Some(Totp::parse(text)?.code(Timestamp::from_unix_millis(seconds * 1000)))
        };
        assert_eq!(
            code(&format!("otpauth://totp/a?secret={key}&digits=8"), 59).unwrap(),
            "94287082"
        );
        assert_eq!(
            code("gezd gnbv gy3t qojq gezd gnbv gy3t qojq\n", 1_111_111_109).unwrap(),
            "081804"
        );
        assert_eq!(code("123456", 0), None);
    }
}
