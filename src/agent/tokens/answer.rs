//! Answering a Basic or Digest challenge. A jar keeps the challenge that its login answered, and
//! answers it again in every request.

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use http::{HeaderValue, request};
use lru::LruCache;
use parking_lot::Mutex;

use super::challenge::{Challenge, as_bytes, as_characters, quoted};
use super::digest::Algorithm;
use crate::rules::Account;
use crate::system::random;
use crate::system::secrets::expand_off_runtime;
use crate::wire::target::unescape;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// A nonce that goes stale sooner than this after its first use has not expired, but was used up.
const SHORTEST_LIFETIME: Duration = Duration::from_secs(1);

/// Counts the uses of each stored challenge's nonce.
pub(crate) struct NonceCounts(Mutex<LruCache<String, NonceUse>>);

#[derive(Clone, Copy)]
pub(crate) struct NonceUse {
    /// Digest's `nc`, which starts at 1.
    count: u32,
    first_used: Instant,
}

/// One answer to a challenge.
pub(crate) struct ChallengeResponse<'a> {
    pub challenge: &'a Challenge,
    pub nonce_use: NonceUse,
    /// The request's body, which is needed only if `Challenge::signs_body`.
    pub body: &'a [u8],
}

/// What an answer is computed from, beside the challenge.
struct Inputs<'a> {
    user: &'a str,
    password: &'a str,
    method: &'a str,
    target: &'a [u8],
    client_nonce: &'a str,
}

impl NonceCounts {
    pub(crate) fn new() -> Self {
        let mut counts = LruCache::unbounded();
        counts.resize(REMEMBERED);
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

    /// Whether the `refusal` of this use shows that the origin's nonces cannot be used again. One
    /// that never says `stale` counts too, since each old nonce would look like a wrong password.
    pub(super) fn shows_single_use(self, refusal: &Challenge) -> bool {
        !self.is_first() && (!refusal.is_stale() || self.first_used.elapsed() < SHORTEST_LIFETIME)
    }
}

impl ChallengeResponse<'_> {
    /// Sets the request's Authorization header. Returns whether the account's secrets could be read.
    pub(crate) async fn add_to(
        &self,
        head: &mut request::Parts,
        account: &Account,
        folder: &Path,
    ) -> bool {
        let user = expand_off_runtime(account.user.as_deref().unwrap_or_default(), folder).await;
        let password = account.password.as_deref().unwrap_or_default();
        let (Ok(user), Ok(password)) = (user, expand_off_runtime(password, folder).await) else {
            return false;
        };
        let inputs = Inputs {
            user: &user,
            password: &password,
            method: head.method.as_str(),
            target: &unescape(head.uri.path_and_query().map_or("/", |target| target.as_str())),
            client_nonce: &format!("{:016x}{:016x}", random::number(), random::number()),
        };
        let text =
            if self.challenge.is_digest() { self.digest(&inputs) } else { Some(basic(&inputs)) };
        let Some(Ok(mut value)) = text.map(|text| HeaderValue::from_bytes(&as_bytes(&text))) else {
            return false;
        };
        value.set_sensitive(true);
        head.headers.insert(AUTHORIZATION, value);
        true
    }

    /// RFC 7616 §3.4, and with no `qop` RFC 2069.
    fn digest(&self, inputs: &Inputs) -> Option<String> {
        let Self { challenge, nonce_use, body } = *self;
        let algorithm = Algorithm::named(challenge.get("algorithm"))?;
        let realm = challenge.get("realm").unwrap_or_default();
        let nonce = challenge.get("nonce")?;
        let (realm_bytes, nonce_bytes) = (as_bytes(realm), as_bytes(nonce));
        let [user, password, method, client_nonce] =
            [inputs.user, inputs.password, inputs.method, inputs.client_nonce].map(str::as_bytes);
        let count = format!("{:08x}", nonce_use.count);

        let mut secret = algorithm.hash(&[user, &realm_bytes, password]);
        if algorithm.is_session {
            secret = algorithm.hash(&[secret.as_bytes(), &nonce_bytes, client_nonce]);
        }
        let request = if challenge.signs_body() {
            algorithm.hash(&[method, inputs.target, algorithm.hash(&[body]).as_bytes()])
        } else {
            algorithm.hash(&[method, inputs.target])
        };
        let mut parts = vec![secret.as_bytes(), &nonce_bytes];
        if let Some(qop) = challenge.qop() {
            parts.extend([count.as_bytes(), client_nonce, qop.as_bytes()]);
        }
        parts.push(request.as_bytes());

        let hashes_user =
            challenge.get("userhash").is_some_and(|it| it.eq_ignore_ascii_case("true"));
        let name =
            if hashes_user { algorithm.hash(&[user, &realm_bytes]) } else { as_characters(user) };
        // Some devices read the fields by their position, so the order is curl's.
        let mut fields = vec![
            format!("username={}", quoted(&name)),
            format!("realm={}", quoted(realm)),
            format!("nonce={}", quoted(nonce)),
            format!("uri={}", quoted(&as_characters(inputs.target))),
        ];
        if challenge.qop().is_some() || algorithm.is_session {
            fields.push(format!("cnonce={}", quoted(inputs.client_nonce)));
        }
        fields.extend(challenge.qop().map(|qop| format!("nc={count}, qop={qop}")));
        fields.push(format!("response={}", quoted(&algorithm.hash(&parts))));
        fields.extend(challenge.get("opaque").map(|opaque| format!("opaque={}", quoted(opaque))));
        fields.extend(challenge.get("algorithm").map(|name| format!("algorithm={name}")));
        if hashes_user {
            fields.push("userhash=true".into());
        }
        Some(format!("Digest {}", fields.join(", ")))
    }
}

impl Challenge {
    /// Whether the answer has a hash of the request's body.
    pub(crate) fn signs_body(&self) -> bool {
        self.qop() == Some("auth-int")
    }

    /// The protection that we choose. `auth` comes first, since it lets a body stream.
    fn qop(&self) -> Option<&'static str> {
        let offers = self.get("qop")?;
        let is_offered =
            |qop: &&str| offers.split([',', ' ']).any(|it| it.eq_ignore_ascii_case(qop));
        ["auth", "auth-int"].into_iter().find(is_offered)
    }
}

/// RFC 7617.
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
            let answer = ChallengeResponse {
                challenge: &challenge.unwrap(),
                nonce_use: NonceUse::first(),
                body: b"",
            };
            let text = answer.digest(&inputs).unwrap();
            let end =
                format!("qop=auth, response=\"{response}\", opaque=\"\", algorithm={algorithm}");
            assert!(text.ends_with(&end), "{text}");
        }
    }
}
