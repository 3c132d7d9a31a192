//! Trying a learnt recipe in jars of its own: whether its steps log in, and which request is its check.

use super::lesson::{ConfiguredRule, Lessons, Taught};
use crate::agent::learn::{
    Candidate, Contrast, Findings, Probed, Recipe, contrast, contrast_with_guest,
};
use crate::agent::login::error::LoginError;
use crate::agent::login::now;
use crate::agent::login::perform::fetch_tokens;
use crate::agent::login::steps::{self, MadeSession, Navigator, RequestPurpose};
use crate::agent::login::trace::Trace;
use crate::store::Store;

/// An empty jar, and a recipe to try in it.
pub(super) struct RecipeTrial<'t, 'a> {
    navigator: &'t Navigator<'a>,
    lessons: &'t Lessons,
    written: ConfiguredRule<'t>,
    recipe: &'t Recipe,
    taught: Taught,
    store: Store,
}

/// A request that tells a session from a stranger.
#[derive(Clone)]
pub(super) struct FoundCheck {
    pub candidate: Candidate,
    pub contrast: Contrast,
}

impl<'t, 'a> RecipeTrial<'t, 'a> {
    pub(super) fn new(
        navigator: &'t Navigator<'a>,
        lessons: &'t Lessons,
        written: ConfiguredRule<'t>,
        recipe: &'t Recipe,
    ) -> Result<Self, LoginError> {
        let taught = lessons.teach(written, recipe)?;
        Ok(Self { navigator, lessons, written, recipe, taught, store: Store::scratch() })
    }

    /// Gives the jar a session that a browser has made.
    pub(super) async fn adopt(&self, session: &MadeSession) -> Result<(), LoginError> {
        session.put_into(&self.member(&self.taught)).await
    }

    /// Fetches the recipe's tokens with the jar's session.
    pub(super) async fn fetch_tokens(&self) -> Result<(), LoginError> {
        let trace = Trace::default();
        let mut member = self.member(&self.taught);
        member.trace = &trace;
        fetch_tokens(&mut member).await
    }

    /// Logs the jar in by the recipe's steps, and returns the session that they have made.
    pub(super) async fn log_in(&self) -> Result<MadeSession, LoginError> {
        let mut navigator = self.member(&self.taught);
        navigator.trace.request("With the learnt steps, in an empty jar:".into());
        navigator.values.is_login = true;
        // The browser has used the present code.
        navigator.values.previous_login = now();
        steps::store_session_values(&mut navigator, Vec::new()).await?;
        for (index, step) in self.taught.rule.steps().iter().enumerate() {
            steps::run(&mut navigator, step).await.map_err(|error| error.in_step(index))?;
        }
        fetch_tokens(&mut navigator).await?;
        MadeSession::taken_from(&navigator).await
    }

    /// Requests each candidate with the jar's session, as a stranger and as a guest, and returns
    /// the one that differs most clearly. A guest has the cookies that the site gives anybody.
    pub(super) async fn find_check(
        &self,
        candidates: &[Candidate],
        findings: &Findings,
    ) -> Option<FoundCheck> {
        let guest = Store::scratch();
        for request in &findings.guest_requests {
            if let Err(error) = self.visit_as_guest(request, &guest).await {
                tracing::debug!(%error, "a guest's request has failed");
            }
        }
        let user = findings.greeted_user.as_deref();
        let mut best: Option<FoundCheck> = None;
        for candidate in candidates {
            let contrast = match self.compare(candidate, &guest, user).await {
                Ok(Some(contrast)) if findings.may_keep(&contrast) => contrast,
                Ok(_) => continue,
                // The origin has judged the password in this request, and must not be given it again.
                Err(LoginError::Status(_)) => break,
                Err(error) => {
                    tracing::debug!(%error, "a candidate for the check cannot be tried");
                    continue;
                }
            };
            let is_clearest = contrast.is_clearest();
            if best.as_ref().is_none_or(|best| best.contrast.clarity < contrast.clarity) {
                best = Some(FoundCheck { candidate: candidate.clone(), contrast });
            }
            if is_clearest {
                break;
            }
        }
        best
    }

    /// Gives the jar in `guest` the cookies that anybody gets for `request`.
    ///
    /// The browser's own cookies from before the login would not do, since many sites let one of
    /// those become the session.
    async fn visit_as_guest(&self, request: &Candidate, guest: &Store) -> Result<(), LoginError> {
        let taught = self.lessons.teach(self.written, &self.recipe.with_check(request, None))?;
        let trace = Trace::default();
        let mut member = self.member(&taught);
        member.trace = &trace;
        let mut navigator = member.as_stranger(guest);
        let check = taught.rule.check.as_ref().ok_or(LoginError::BadUrl)?;
        steps::run(&mut navigator, check).await?;
        Ok(())
    }

    /// Returns how `candidate` tells the session from a stranger and a guest, or `None` if it does
    /// not. Fails with `LoginError::Status` if the origin has refused the password in it.
    async fn compare(
        &self,
        candidate: &Candidate,
        guest: &Store,
        user: Option<&str>,
    ) -> Result<Option<Contrast>, LoginError> {
        let taught = self.lessons.teach(self.written, &self.recipe.with_check(candidate, None))?;
        // A person has no use for the many tries, and will see the one that is chosen.
        let trace = Trace::default();
        let mut member = self.member(&taught);
        member.trace = &trace;
        let empty = Store::scratch();
        let stranger = probe(&mut member.as_stranger(&empty)).await?;
        let session = probe(&mut member).await?;
        if self.recipe.has_no_session() && session.status == 401 {
            return Err(LoginError::Status(session.status));
        }
        if contrast(&session, &stranger, user).is_none() {
            return Ok(None);
        }
        let guest = probe(&mut member.as_stranger(guest)).await?;
        Ok(contrast_with_guest(candidate, &session, &stranger, &guest, user))
    }

    /// Returns a navigator for the trial's jar. Its requests are part of a login, though not of the
    /// real jar's.
    fn member<'s>(&'s self, taught: &'s Taught) -> Navigator<'s> {
        let mut navigator = self.navigator.under(&taught.policy, &taught.rule);
        navigator.fetcher.jar.store = &self.store;
        navigator.values.is_login = false;
        navigator
    }
}

/// Requests the check of the navigator's rule once, and follows no redirect.
async fn probe(navigator: &mut Navigator<'_>) -> Result<Probed, LoginError> {
    let check = navigator.rule().check.as_ref().ok_or(LoginError::BadUrl)?;
    let submission = steps::build(navigator, check).await?;
    let page = navigator.load(&submission, RequestPurpose::Check).await?;
    let outline = page.view().outline(None).await;
    Ok(Probed {
        status: page.response.status(),
        body: page.response.into_body(),
        has_login_form: outline.login_form.is_some(),
    })
}
