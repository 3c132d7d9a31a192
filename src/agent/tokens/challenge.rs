//! Basic and Digest authentication. A challenge that a login has answered is kept as a token, and
//! answered again in every request.

use std::num::NonZeroUsize;
use std::path::Path;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode, request};
use http_auth::{PasswordClient, PasswordParams};
use lru::LruCache;
use parking_lot::Mutex;

use crate::rules::Account;
use crate::system::secrets::expand;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// For each challenge, its account's secrets and Digest's count of requests.
pub(crate) struct Challenges(Mutex<LruCache<String, Responder>>);

struct Responder {
    client: PasswordClient,
    user: String,
    password: String,
}

/// The challenge of a 401, if it is one that a password answers. A random word comes before it, so
/// that no two jars share a count.
pub(crate) fn challenge_in(status: StatusCode, headers: &HeaderMap) -> Option<String> {
    let values =
        headers.get_all(WWW_AUTHENTICATE).iter().filter(|_| status == StatusCode::UNAUTHORIZED);
    let values = values.filter_map(|value| value.to_str().ok()).map(|value| match value.trim() {
        // Devices leave out the realm, which the answer does not need.
        basic
            if basic.get(..5).is_some_and(|it| it.eq_ignore_ascii_case("basic"))
                && PasswordClient::try_from(basic).is_err() =>
        {
            "Basic realm=\"\""
        }
        other => other,
    });
    let usable: Vec<_> = values.filter(|value| PasswordClient::try_from(*value).is_ok()).collect();
    let word = (!usable.is_empty()).then(crate::tls::secret)?.ok()?;
    Some(format!("{word:.16} {}", usable.join(", ")))
}

pub(crate) fn is_digest(challenge: &str) -> bool {
    matches!(client_for(challenge), Some(PasswordClient::Digest(_)))
}

fn client_for(challenge: &str) -> Option<PasswordClient> {
    challenge.split_once(' ')?.1.try_into().ok()
}

impl Challenges {
    pub(crate) fn new() -> Self {
        let mut responders = LruCache::unbounded();
        responders.resize(REMEMBERED);
        Self(Mutex::new(responders))
    }

    /// The Authorization header for a request.
    pub(crate) fn answer(
        &self,
        challenge: &str,
        account: &Account,
        folder: &Path,
        head: &request::Parts,
    ) -> Option<HeaderValue> {
        let new = || {
            let secret = |template: &Option<String>| {
                expand(template.as_deref().unwrap_or_default(), folder).ok()
            };
            Some(Responder {
                client: client_for(challenge)?,
                user: secret(&account.user)?,
                password: secret(&account.password)?,
            })
        };
        let mut responders = self.0.lock();
        let Responder { client, user, password } =
            responders.try_get_or_insert_mut_ref(challenge, || new().ok_or(())).ok()?;
        let uri = head.uri.path_and_query()?.as_str();
        let body = head.method.is_safe().then_some(&[][..]);
        let request =
            PasswordParams { username: user, password, uri, method: head.method.as_str(), body };
        let mut value = HeaderValue::try_from(client.respond(&request).ok()?).ok()?;
        value.set_sensitive(true);
        Some(value)
    }
}
