//! Why there was, or was not, a login. The log, events, metrics and the API all read this.

use super::exchange::ExchangeLog;

/// Defines [`LoginReason`] from a table, whose rows are: variant, outcome, code, sentence.
macro_rules! reasons {
    ($($variant:ident, $outcome:literal, $code:literal, $sentence:literal;)*) => {
        /// One decision about a login. Each has a code of its own, and several share an outcome.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum LoginReason {
            $($variant,)*
        }

        impl LoginReason {
            #[cfg(test)]
            const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn outcome(self) -> &'static str {
                match self { $(Self::$variant => $outcome,)* }
            }

            pub(crate) fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }

            pub(crate) fn sentence(self) -> &'static str {
                match self { $(Self::$variant => $sentence,)* }
            }
        }
    };
}

reasons! {
    LoggedIn, "logged-in", "logged-in", "logged in";
    Failed, "failed", "failed", "the login failed";
    DidNotHelp, "failed", "did-not-help", "the login did not help: the origin refuses the request again. Either the credentials are wrong, or the account may not do this. With a `page` to ask, jarkeeper can tell";
    StillRefused, "no-login", "still-refused", "the origin refuses this request after a login too";
    TokenRenewed, "renewed", "token-renewed", "the session is good, and a stale token was renewed";
    SessionGood, "no-login", "session-good", "no login: the session is good, so the response stands";
    Unconfirmed, "no-login", "unconfirmed", "no login: nothing confirms that the session has ended";
    RefusedAnyway, "no-login", "refused-anyway", "no login: the last one did not help such a request";
    Paused, "no-login", "paused", "no login: the last one failed";
    TooOften, "no-login", "too-often", "no login: sessions keep ending at once. The account may allow only one, so give each jar its own";
    OtherJar, "no-login", "other-jar", "no login: this jar is not among the site rule's `jars`";
    CrossSite, "no-login", "cross-site", "no login: the request is cross-site";
    NoCookies, "no-login", "no-cookies", "no login: the request would carry no cookies";
    OwnLogin, "no-login", "own-login", "no login: the request is the client's own login";
    Logout, "no-login", "logout", "no login: the request is a logout";
    BodyTooLarge, "no-replay", "body-too-large", "no replay: the request's body is larger than max_replay";
    MayHaveRun, "no-replay", "may-have-run", "no replay: the origin may have carried the request out";
    NotIdempotent, "no-replay", "not-idempotent", "no replay: the request is a write, and the rule has replay = \"idempotent\"";
    ClientGone, "no-replay", "client-gone", "not sent: the client closed its connection while the request waited for a login";
}

/// How loudly a reason is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    Detail,
    Notice,
    Warning,
}

impl Severity {
    /// Returns how loudly `reason` is logged, unless the caller knows better.
    pub(crate) fn usual_for(reason: LoginReason) -> Self {
        use LoginReason::{LoggedIn, Logout, OwnLogin, SessionGood, TokenRenewed};
        match reason {
            SessionGood | TokenRenewed | OwnLogin | Logout => Self::Detail,
            LoggedIn => Self::Notice,
            _ => Self::Warning,
        }
    }
}

/// The request that a decision about a login concerns. `url` has no query.
pub(crate) struct LoginSubject<'a> {
    pub jar: &'a str,
    pub rule: &'a str,
    pub host: &'a str,
    pub url: String,
    pub log: Option<&'a ExchangeLog>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_has_a_test() {
        let tests = include_str!("../../tests/it/reasons.rs");
        for reason in LoginReason::ALL {
            assert!(tests.contains(&format!("\"{}\"", reason.code())), "{reason:?}");
        }
    }

    #[test]
    fn the_manual_has_every_reason() {
        let manual = include_str!("../../docs/background/logins.md");
        for reason in LoginReason::ALL {
            assert!(manual.contains(&format!("`{}`", reason.code())), "{reason:?}");
        }
    }
}
