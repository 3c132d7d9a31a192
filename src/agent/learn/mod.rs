//! Learning a recipe from a recording of a browser's login. Nothing here does I/O.
//!
//! 1. `login` finds the request that carried the password.
//! 2. `carriers` finds the tokens that carried the session afterwards.
//! 3. `tracer` follows each value that the login and the tokens need back to the response that held
//!    it, with the help of `source`. That response's request becomes a step too. `steps` writes each.
//! 4. `checks` lists the requests that may tell a logged-in client from an anonymous one.
//! 5. `guard` keeps out whatever still has the password in its text.
//!
//! Throughout this module, a request and its response are known by their index in the recording.
//!
//! A recipe holds no value of the recording that is secret or belongs to one session. Such a value
//! is traced, or else the recipe has no steps. Whether a recipe works is for a login to prove.

mod carriers;
mod checks;
mod credentials;
mod fields;
mod findings;
mod guard;
mod login;
mod opaque;
mod recipe;
mod source;
mod steps;
#[cfg(test)]
mod tests;
mod tracer;

pub(super) use carriers::TokenInUse;
pub(super) use checks::{Candidate, Contrast, Probed, contrast, contrast_with_guest};
pub(super) use credentials::PasswordPlace;
pub(crate) use credentials::TypedCredentials;
pub(super) use findings::{Findings, learn};
pub(crate) use login::{Recorder, Untraced};
pub(crate) use recipe::{Recipe, quoted};

/// Learns from any text that is a HAR file, for the fuzzer.
#[cfg(any(fuzzing, test))]
pub(crate) fn learn_from_any_har(text: &str) {
    let Ok(recording) = crate::formats::read_recording(text) else { return };
    let Ok(page) = "http://a.test/".parse() else { return };
    let credentials = TypedCredentials {
        user: Some("alice".into()),
        password: Some("correct-horse-42".into()),
        has_totp: true,
        ..TypedCredentials::default()
    };
    let findings = learn(&recording, Recorder::File, &page, &credentials);
    if let Ok(recipe) = findings.with_steps {
        recipe.to_settings(&page);
    }
}
