//! Whether a login worked, from what it saw on its way. Nothing here does I/O.

use super::evidence::Standing;
use crate::agent::account::LoginOutcome;
use crate::agent::attempt::Availability;

/// What became of the account's secret in a login.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum SecretFate {
    /// No request has carried the secret.
    #[default]
    NotSent,
    /// The secret was sent, and there was no response, or one such as a 503 or a 429.
    Unanswered,
    /// The secret was sent, and the response did not say whether it was right.
    Sent,
    /// The secret was sent for a Basic or Digest challenge, and the origin let the request through.
    Accepted,
    /// The login's form came back, or asks for more than we have. Some sites show their form after
    /// a good login too, so a check can overrule this.
    AskedAgain,
    /// The request that carried the secret got a 401 or a 403, or in a browser a 400 or a 422.
    Refused,
}

/// How far a login's steps got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum StepsEnd {
    /// The last step met the `success` that the rule gives it.
    DeclaredSuccess,
    /// No step failed.
    Completed,
    /// No step failed, but browsing found no form to fill in.
    FoundNoForm,
    /// A step failed, or the time ran out.
    Failed,
    /// Our own store failed.
    StoreFailed,
}

/// All that a login has seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observations {
    pub steps: StepsEnd,
    pub secret: SecretFate,
    /// Whether the origin was able to deal with the steps' last request.
    pub availability: Availability,
    /// What the check said afterwards, if the rule has one and the steps got that far.
    pub standing: Option<Standing>,
    /// True if the login started from a URL that a client chose, which may have no login at all.
    pub started_from_guess: bool,
}

/// Decides how a login ended.
///
/// "Logged in" takes proof. A longer pause takes a secret that the origin saw and refused.
pub(super) fn conclude(seen: Observations) -> LoginOutcome {
    match (seen.steps, seen.standing) {
        (StepsEnd::StoreFailed, _) => LoginOutcome::Interrupted,
        // The session is good, so what failed was the fetch of a token.
        (StepsEnd::Failed, Some(Standing::Alive)) => {
            LoginOutcome::Unavailable { retry_after: seen.availability.retry_after }
        }
        (StepsEnd::Failed, _) | (_, Some(Standing::Ended)) => failure(seen),
        (_, Some(Standing::Alive)) => match seen.secret {
            SecretFate::NotSent => LoginOutcome::Resumed,
            // The evidence conflicts, so the replay decides.
            SecretFate::Refused => LoginOutcome::Unproven,
            _ => LoginOutcome::Proven,
        },
        // From here on no check can tell, and the steps are all that we have.
        (StepsEnd::FoundNoForm, _) => failure(seen),
        (StepsEnd::DeclaredSuccess, _) if seen.secret == SecretFate::NotSent => {
            LoginOutcome::Resumed
        }
        (StepsEnd::DeclaredSuccess, _) => LoginOutcome::Proven,
        (StepsEnd::Completed, _) => match seen.secret {
            SecretFate::Accepted => LoginOutcome::Proven,
            SecretFate::Unanswered | SecretFate::AskedAgain | SecretFate::Refused => failure(seen),
            SecretFate::NotSent | SecretFate::Sent => LoginOutcome::Unproven,
        },
    }
}

/// Decides whether a login that gave no session counts against the secret.
fn failure(seen: Observations) -> LoginOutcome {
    let Availability { is_outage, retry_after } = seen.availability;
    match seen.secret {
        SecretFate::NotSent if seen.started_from_guess && !is_outage => LoginOutcome::Withdrawn,
        SecretFate::NotSent | SecretFate::Unanswered => LoginOutcome::Unavailable { retry_after },
        SecretFate::Sent | SecretFate::Accepted if is_outage => {
            LoginOutcome::Unavailable { retry_after }
        }
        SecretFate::Sent | SecretFate::Accepted | SecretFate::AskedAgain | SecretFate::Refused => {
            LoginOutcome::Rejected { retry_after }
        }
    }
}

#[cfg(test)]
mod tests {
    use LoginOutcome::{Interrupted, Proven, Resumed, Unproven, Withdrawn};
    use SecretFate::{Accepted, AskedAgain, NotSent, Refused, Sent, Unanswered};
    use Standing::{Alive, Ended, Indistinct, Unknown};
    use StepsEnd::{Completed, DeclaredSuccess, Failed, FoundNoForm, StoreFailed};

    use super::*;

    const REJECTED: LoginOutcome = LoginOutcome::Rejected { retry_after: None };
    const UNAVAILABLE: LoginOutcome = LoginOutcome::Unavailable { retry_after: None };

    fn seen(steps: StepsEnd, secret: SecretFate, standing: Option<Standing>) -> Observations {
        let availability = Availability::default();
        Observations { steps, secret, availability, standing, started_from_guess: false }
    }

    #[test]
    fn only_proof_is_a_success() {
        for (steps, secret, standing, expected) in [
            (Completed, Sent, Some(Alive), Proven),
            (Completed, AskedAgain, Some(Alive), Proven),
            (Completed, Accepted, None, Proven),
            (DeclaredSuccess, Sent, None, Proven),
            (FoundNoForm, NotSent, Some(Alive), Resumed),
            (Completed, Sent, None, Unproven),
            (Completed, Sent, Some(Indistinct), Unproven),
            (Completed, Sent, Some(Unknown), Unproven),
            (Completed, Refused, Some(Alive), Unproven),
            (Completed, Refused, Some(Unknown), REJECTED),
            (Completed, AskedAgain, None, REJECTED),
            (DeclaredSuccess, Sent, Some(Ended), REJECTED),
            (FoundNoForm, NotSent, Some(Indistinct), UNAVAILABLE),
            (Completed, Unanswered, None, UNAVAILABLE),
            (Failed, Sent, Some(Alive), UNAVAILABLE),
            (StoreFailed, Sent, None, Interrupted),
        ] {
            let seen = seen(steps, secret, standing);
            assert_eq!(conclude(seen), expected, "{seen:?}");
        }
    }

    #[test]
    fn an_outage_is_no_rejection_unless_the_secret_was_refused_before_it() {
        for (secret, expected) in [(NotSent, UNAVAILABLE), (Sent, UNAVAILABLE), (Refused, REJECTED)]
        {
            let availability = Availability { is_outage: true, retry_after: None };
            let seen = Observations { availability, ..seen(Failed, secret, None) };
            assert_eq!(conclude(seen), expected, "{secret:?}");
        }
    }

    #[test]
    fn a_clients_url_with_no_login_form_pauses_nobody() {
        let seen = Observations { started_from_guess: true, ..seen(FoundNoForm, NotSent, None) };
        assert_eq!(conclude(seen), Withdrawn);
    }
}
