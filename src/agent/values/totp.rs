//! One-time codes (RFC 6238).

use std::time::{Duration, SystemTime};

use aws_lc_rs::hmac;
use url::Url;

use crate::cookie::Timestamp;

pub(super) struct Totp {
    key: hmac::Key,
    digits: u32,
    period: u64,
}

impl Totp {
    /// From the key in Base32, or the `otpauth://` URL of a QR code.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let url = Url::parse(text.trim()).ok().filter(|url| url.scheme() == "otpauth");
        let option = |name: &str| {
            Some(url.as_ref()?.query_pairs().find(|(key, _)| key == name)?.1.to_uppercase())
        };
        let secret = option("secret")
            .unwrap_or(text.to_uppercase())
            .replace(|c: char| c.is_whitespace() || "-=".contains(c), "");
        let mut base32 = data_encoding::BASE32_NOPAD.specification();
        base32.check_trailing_bits = false;
        let secret =
            base32.encoding().ok()?.decode(secret.as_bytes()).ok().filter(|key| key.len() >= 10)?;
        let algorithm = match option("algorithm").as_deref() {
            None | Some("SHA1") => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Some("SHA256") => hmac::HMAC_SHA256,
            Some("SHA512") => hmac::HMAC_SHA512,
            Some(_) => return None,
        };
        let digits = option("digits")
            .map_or(Some(6), |text| text.parse().ok())
            .filter(|digits| (6..=9).contains(digits))?;
        let period = option("period")
            .map_or(Some(30), |text| text.parse().ok())
            .filter(|period| (1..=300).contains(period))?;
        Some(Self { key: hmac::Key::new(algorithm, &secret), digits, period })
    }

    /// A server takes a code once. So if the `last` login may have used this one, the next is awaited.
    pub(super) async fn fresh_code(&self, last: Timestamp) -> String {
        let now = || Timestamp::from(SystemTime::now());
        if self.counter(last) == self.counter(now()) {
            let next = Timestamp::from_unix_millis(0)
                + Duration::from_secs((self.counter(last) + 1) * self.period);
            tokio::time::sleep(next.since(now()) + Duration::from_millis(50)).await;
        }
        self.code(now())
    }

    fn counter(&self, time: Timestamp) -> u64 {
        time.unix_seconds().max(0).unsigned_abs() / self.period
    }

    fn code(&self, time: Timestamp) -> String {
        let tag = hmac::sign(&self.key, &self.counter(time).to_be_bytes());
        let offset = tag.as_ref().last().map_or(0, |byte| usize::from(byte & 0x0F));
        let number =
            tag.as_ref()[offset..].first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
        format!("{:01$}", (number & 0x7FFF_FFFF) % 10_u32.pow(self.digits), self.digits as usize)
    }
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
