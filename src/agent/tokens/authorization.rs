//! Writes the Authorization header that responds to a Basic or Digest challenge.
//!
//! A jar stores the challenge that its login met, and responds to it again in every request.

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use http::{HeaderValue, request};
use lru::LruCache;
use parking_lot::Mutex;

use super::challenge::{Challenge, from_latin1, quoted, to_latin1};
use super::digest::Algorithm;
use crate::rules::Account;
use crate::system::random;
use crate::system::secrets::expand_off_runtime;
use crate::wire::target::unescape;

const MAX_COUNTED_NONCES: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// A nonce that goes stale sooner than this after its first use has not expired, but was used up.
const SHORTEST_LIFETIME: Duration = Duration::from_secs(1);

/// Counts the uses of each stored challenge's nonce.
pub(crate) struct NonceCounts(Mutex<LruCache<String, NonceUse>>);

/// One use of a Digest nonce.
#[derive(Clone, Copy)]
pub(crate) struct NonceUse {
    /// Digest's `nc`, which starts at 1.
    count: u32,
    first_used: Instant,
}

/// The response to a challenge, for one request.
pub(crate) struct ChallengeResponse<'a> {
    pub challenge: &'a Challenge,
    pub nonce_use: NonceUse,
    /// The request's body, which is needed only if `Challenge::signs_body`.
    pub body: &'a [u8],
}

/// The values that a response is computed from, other than the challenge.
struct Inputs<'a> {
    user: &'a str,
    password: &'a str,
    method: &'a str,
    target: &'a [u8],
    client_nonce: &'a str,
}

impl NonceCounts {
    pub(crate) fn new() -> Self {
        // `LruCache::new` would allocate room for all the entries at once.
        let mut counts = LruCache::unbounded();
        counts.resize(MAX_COUNTED_NONCES);
        Self(Mutex::new(counts))
    }

    /// Counts one more use of the challenge whose stored form is `stored`.
    pub(crate) fn next_use(&self, stored: &str) -> NonceUse {
        let mut counts = self.0.lock();
        let Some(nonce_use) = counts.get_mut(stored) else {
            counts.put(stored.into(), NonceUse::first());
            return NonceUse::first();
        };
        nonce_use.count = nonce_use.count.wrapping_add(1);
        *nonce_use
    }
}

impl NonceUse {
    pub(crate) fn first() -> Self {
        Self { count: 1, first_used: Instant::now() }
    }

    pub(crate) fn is_first(self) -> bool {
        self.count == 1
    }

    /// True if the `refusal` of this use shows that the origin accepts each nonce only once.
    ///
    /// An origin that never says `stale` counts too, since each old nonce would look like a wrong
    /// password.
    pub(super) fn shows_single_use(self, refusal: &Challenge) -> bool {
        !self.is_first() && (!refusal.is_stale() || self.first_used.elapsed() < SHORTEST_LIFETIME)
    }
}

impl ChallengeResponse<'_> {
    /// Sets the request's Authorization header. Returns false if that could not be done, as when
    /// the account's secrets cannot be read.
    pub(crate) async fn add_to(
        &self,
        head: &mut request::Parts,
        account: &Account,
        folder: &Path,
    ) -> bool {
        let user = account.user.as_deref().unwrap_or_default();
        let user = expand_off_runtime(user, folder).await;
        let password = account.password.as_deref().unwrap_or_default();
        let password = expand_off_runtime(password, folder).await;
        let (Ok(user), Ok(password)) = (user, password) else { return false };
        let inputs = Inputs {
            user: &user,
            password: &password,
            method: head.method.as_str(),
            target: &unescape(head.uri.path_and_query().map_or("/", |target| target.as_str())),
            client_nonce: &format!("{:016x}{:016x}", random::number(), random::number()),
        };
        let text =
            if self.challenge.is_digest() { self.digest(&inputs) } else { Some(basic(&inputs)) };
        let Some(text) = text else { return false };
        let Ok(mut value) = HeaderValue::from_bytes(&to_latin1(&text)) else { return false };
        value.set_sensitive(true);
        head.headers.insert(AUTHORIZATION, value);
        true
    }

    /// Returns the Authorization header's value for Digest (RFC 7616 §3.4).
    fn digest(&self, inputs: &Inputs) -> Option<String> {
        let challenge = self.challenge;
        let algorithm = Algorithm::named(challenge.get("algorithm"))?;
        let realm = challenge.get("realm").unwrap_or_default();
        let nonce = challenge.get("nonce")?;
        let qop = challenge.qop();
        let count = format!("{:08x}", self.nonce_use.count);
        let realm_bytes = to_latin1(realm);
        let nonce_bytes = to_latin1(nonce);
        let user = inputs.user.as_bytes();
        let method = inputs.method.as_bytes();
        let client_nonce = inputs.client_nonce.as_bytes();

        // The hash of A1 (§3.4.2).
        let mut secret_hash = algorithm.hash(&[user, &realm_bytes, inputs.password.as_bytes()]);
        if algorithm.is_session {
            secret_hash = algorithm.hash(&[secret_hash.as_bytes(), &nonce_bytes, client_nonce]);
        }
        // The hash of A2 (§3.4.3).
        let request_hash = if challenge.signs_body() {
            let body_hash = algorithm.hash(&[self.body]);
            algorithm.hash(&[method, inputs.target, body_hash.as_bytes()])
        } else {
            algorithm.hash(&[method, inputs.target])
        };
        // The response (§3.4.1). With no `qop`, it has the shorter form of RFC 2069.
        let mut parts = vec![secret_hash.as_bytes(), &nonce_bytes];
        if let Some(qop) = qop {
            parts.extend([count.as_bytes(), client_nonce, qop.as_bytes()]);
        }
        parts.push(request_hash.as_bytes());
        let response = algorithm.hash(&parts);

        let hashes_user =
            challenge.get("userhash").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let username =
            if hashes_user { algorithm.hash(&[user, &realm_bytes]) } else { from_latin1(user) };
        // Some devices read the fields by their position, so the order is curl's.
        let mut fields = vec![
            format!("username={}", quoted(&username)),
            format!("realm={}", quoted(realm)),
            format!("nonce={}", quoted(nonce)),
            format!("uri={}", quoted(&from_latin1(inputs.target))),
        ];
        if qop.is_some() || algorithm.is_session {
            fields.push(format!("cnonce={}", quoted(inputs.client_nonce)));
        }
        if let Some(qop) = qop {
            fields.push(format!("nc={count}, qop={qop}"));
        }
        fields.push(format!("response={}", quoted(&response)));
        if let Some(opaque) = challenge.get("opaque") {
            fields.push(format!("opaque={}", quoted(opaque)));
        }
        if let Some(name) = challenge.get("algorithm") {
            fields.push(format!("algorithm={name}"));
        }
        if hashes_user {
            fields.push("userhash=true".into());
        }
        Some(format!("Digest {}", fields.join(", ")))
    }
}

impl Challenge {
    /// True if the response to this challenge includes a hash of the request's body.
    pub(crate) fn signs_body(&self) -> bool {
        self.qop() == Some("auth-int")
    }

    /// Chooses one of the offered qualities of protection. `auth` is preferred, since it lets a
    /// body stream.
    fn qop(&self) -> Option<&'static str> {
        let offers = self.get("qop")?;
        ["auth", "auth-int"]
            .into_iter()
            .find(|qop| offers.split([',', ' ']).any(|offer| offer.eq_ignore_ascii_case(qop)))
    }
}

/// Returns the Authorization header's value for Basic (RFC 7617).
fn basic(inputs: &Inputs) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{}:{}", inputs.user, inputs.password)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of RFC 7616 §3.9.1.
    #[test]
    fn the_response_is_the_one_in_the_specification() {
        let inputs = Inputs {
            user: "Mufasa",
            password: "Circle of Life",
            method: "GET",
            target: b"/dir/index.html",
            client_nonce: "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
        };
        for (algorithm, response) in [
            ("md5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let challenge = Challenge::from_stored(&format!(
                "0 Digest realm=\"http-auth@example.org\", qop=\"auth-int, auth\", opaque=\"\", \
                 algorithm={algorithm}, nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\""
            ));
            let challenge_response = ChallengeResponse {
                challenge: &challenge.unwrap(),
                nonce_use: NonceUse::first(),
                body: b"",
            };
            let text = challenge_response.digest(&inputs).unwrap();
            let end =
                format!("qop=auth, response=\"{response}\", opaque=\"\", algorithm={algorithm}");
            assert!(text.ends_with(&end), "{text}");
        }
    }
}
