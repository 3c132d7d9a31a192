//! Basic and Digest authentication. A challenge that a login has answered is kept as a token, and
//! answered again in every request.

use std::num::NonZeroUsize;
use std::path::Path;

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode, request};
use http_auth::{PasswordClient, PasswordParams};
use lru::LruCache;
use parking_lot::Mutex;

use crate::rules::Account;
use crate::system::random;
use crate::system::secrets::expand_off_runtime;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// For each challenge, Digest's count of requests. It holds no password, so that one which has left
/// the settings is never sent again.
pub(crate) struct Challenges(Mutex<LruCache<String, PasswordClient>>);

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
    (!usable.is_empty()).then(|| format!("{:016x} {}", random::number(), usable.join(", ")))
}

/// Whether a 401 says that the password was right, and only Digest's nonce too old (RFC 7616 §3.3).
pub(crate) fn is_stale_nonce(headers: &HeaderMap) -> bool {
    headers.get_all(WWW_AUTHENTICATE).iter().any(|value| {
        let mut text = value.as_bytes().to_ascii_lowercase();
        text.retain(|byte| !b" \"".contains(byte));
        memchr::memmem::find(&text, b"stale=true").is_some()
    })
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

    /// Answers `challenge` in the request's Authorization header. Returns whether that was possible.
    pub(crate) async fn answer(
        &self,
        challenge: &str,
        account: &Account,
        folder: &Path,
        head: &mut request::Parts,
    ) -> bool {
        let user = expand_off_runtime(account.user.as_deref().unwrap_or_default(), folder).await;
        let password = account.password.as_deref().unwrap_or_default();
        let (Ok(user), Ok(password)) = (user, expand_off_runtime(password, folder).await) else {
            return false;
        };
        let Some(mut value) = self.authorization(challenge, &user, &password, head) else {
            return false;
        };
        value.set_sensitive(true);
        head.headers.insert(AUTHORIZATION, value);
        true
    }

    fn authorization(
        &self,
        challenge: &str,
        username: &str,
        password: &str,
        head: &request::Parts,
    ) -> Option<HeaderValue> {
        let mut clients = self.0.lock();
        let client = clients
            .try_get_or_insert_mut_ref(challenge, || client_for(challenge).ok_or(()))
            .ok()?;
        let uri = head.uri.path_and_query()?.as_str();
        let body = head.method.is_safe().then_some(&[][..]);
        let request =
            PasswordParams { username, password, uri, method: head.method.as_str(), body };
        HeaderValue::try_from(client.respond(&request).ok()?).ok()
    }
}
