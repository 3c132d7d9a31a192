//! Finding out whether a session is good.
//!
//! The rule's check is requested with the session and as a stranger, and the two results are
//! compared. What that teaches about the site is cached in the store.

use std::collections::BTreeMap;
use std::time::Duration;

use http::header::ACCEPT;
use http::{HeaderValue, Method};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use url::Url;

use super::error::{LoginError, within};
use super::evidence::{End, Hop, Knowledge, Moment, PageView, Signature, Standing, View, digest};
use super::now;
use super::outcome::SecretFate;
use super::steps::{self, LoadedPage, Navigator, RequestPurpose};
use crate::agent::account::MAX_RETRY_AFTER;
use crate::agent::attempt::Availability;
use crate::agent::page::{Onward, ResponseView};
use crate::cookie::{Jar, Timestamp};
use crate::rules::{LoginRule, Step, Template};
use crate::store::{SessionRecord, Store, StoreError, count_cookies};

/// How many redirects a check follows within the origin, as from `/` to `/dashboard`.
const MAX_HOPS: usize = 5;
/// How long a stranger's view is trusted when a session that looks good is refused outright.
const TRUSTED_FOR: Duration = Duration::from_mins(1);
/// How many jars may have a Retry-After of their own. Any further one applies to all jars.
const MAX_BUSY_JARS: usize = 64;
const HTML: HeaderValue = HeaderValue::from_static("text/html,*/*;q=0.8");

/// What we know of a rule's site, as the store keeps it. It is only a cache: a note that cannot be
/// read counts as empty. Times are milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct SiteNote {
    knowledge: Knowledge,
    /// When the stranger's view in `knowledge` was taken.
    stranger_seen_at: i64,
    /// The end of the wait that a Retry-After has imposed on the checks of all jars.
    busy_until: i64,
    /// The end of the wait that a Retry-After has imposed on one jar, by a digest of its name.
    jars_busy_until: BTreeMap<u32, i64>,
    /// After a check has timed out, no check with `Stakes::None` runs before this time.
    hangs_until: i64,
}

/// What is known of a site, for a session to be compared with.
#[derive(Clone)]
pub(super) struct Baseline {
    /// The key of the site's note in the store.
    key: String,
    note: SiteNote,
    /// The note as the store has it.
    saved: SiteNote,
    /// What a stranger gets at the refused URL. That URL serves as the check if the rule's `page`
    /// turns out to need no login.
    at_refused_url: Option<Knowledge>,
    /// True if the stranger's view was taken just now.
    is_fresh: bool,
}

/// The result of checking a session before any login.
pub(super) struct SessionCheck {
    pub began: Instant,
    pub standing: Standing,
    /// What the check gave the session.
    pub session: View,
    pub baseline: Baseline,
    /// Where the check was redirected, if a login can start there and spare the first request.
    pub login_url: Option<Url>,
}

/// How much it would cost to take a dead session for a good one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stakes {
    /// The response has no sign of a refusal.
    None,
    /// The response only resembles a refusal.
    Low,
    /// The response is a 403, or a refusal by the rule.
    High,
    /// The response is a 401, which a good session seldom gets.
    Highest,
}

/// The result of requesting the check once, and following its redirects.
struct CheckVisit {
    view: View,
    /// The target of the first response, if that was a redirect within the origin.
    first_redirect: Option<Url>,
}

/// Whether a jar has anything that an origin could recognise.
#[derive(Clone, Copy, PartialEq)]
enum CookiesInJar {
    /// The jar has no cookie at all, and no token or challenge for the rule.
    Empty,
    NotEmpty,
}

/// Whose checks a Retry-After holds back.
enum Throttled {
    AllJars,
    /// The number is a digest of the jar's name.
    OneJar(u32),
}

/// What a check does after one response.
enum AfterResponse {
    Follow(Url),
    Stop(End),
}

impl SiteNote {
    /// Returns how long the check of `jar` has to wait, or `None` if it may run now.
    fn wait_for(&self, jar: u32, stakes: Stakes, now: Timestamp) -> Option<Duration> {
        let own_until = self.jars_busy_until.get(&jar).copied().unwrap_or(0);
        let mut until = self.busy_until.max(own_until);
        if stakes == Stakes::None {
            until = until.max(self.hangs_until);
        }
        let left = Timestamp::from_unix_millis(until).since(now);
        // A longer wait was written with a clock that has since been corrected.
        if left.is_zero() || left > MAX_RETRY_AFTER { None } else { Some(left) }
    }

    /// Records that the origin has asked for `wait` with a Retry-After.
    fn note_retry_after(&mut self, throttled: Throttled, wait: Duration, now: Timestamp) {
        let until = (now + wait).unix_millis();
        self.jars_busy_until.retain(|_, until| *until > now.unix_millis());
        match throttled {
            Throttled::OneJar(jar) if self.jars_busy_until.len() < MAX_BUSY_JARS => {
                self.jars_busy_until.insert(jar, until);
            }
            Throttled::OneJar(_) | Throttled::AllJars => self.busy_until = until,
        }
    }
}

impl Baseline {
    /// Reads what is known of the rule's site. It sends no request.
    pub(super) async fn load(store: &Store, rule: &LoginRule) -> Result<Self, StoreError> {
        let key = key_of(rule);
        let stored = store.update_note(&key, |note: &mut serde_json::Value| note.clone()).await?;
        let note: SiteNote = serde_json::from_value(stored).unwrap_or_default();
        Ok(Self { key, saved: note.clone(), note, at_refused_url: None, is_fresh: false })
    }

    /// Loads what is known under `rule` instead, if that rule has another check.
    pub(super) async fn switch_to(
        &mut self,
        store: &Store,
        rule: &LoginRule,
    ) -> Result<(), StoreError> {
        if self.key != key_of(rule) {
            *self = Self::load(store, rule).await?;
        }
        Ok(())
    }

    /// Writes the site's note to the store, if it has changed.
    pub(super) async fn save(&mut self, store: &Store) -> Result<(), StoreError> {
        if self.note != self.saved {
            let new = serde_json::to_value(&self.note).unwrap_or_default();
            store
                .update_note(&self.key, |note: &mut serde_json::Value| note.clone_from(&new))
                .await?;
            self.saved = self.note.clone();
        }
        Ok(())
    }

    /// Returns what is known of the URL that serves as the check: of the refused URL if that stands
    /// in for `page`, and else the site's lasting knowledge.
    pub(super) fn knowledge(&self) -> &Knowledge {
        self.at_refused_url.as_ref().unwrap_or(&self.note.knowledge)
    }

    pub(super) fn knowledge_mut(&mut self) -> &mut Knowledge {
        self.at_refused_url.as_mut().unwrap_or(&mut self.note.knowledge)
    }

    /// Returns the knowledge that is stored for later logins, whichever URL they start from.
    pub(super) fn lasting_knowledge(&mut self) -> &mut Knowledge {
        &mut self.note.knowledge
    }

    /// True if the refused URL serves as the check, so that the result is good for no other URL.
    pub(super) fn is_for_refused_url(&self) -> bool {
        self.at_refused_url.is_some()
    }

    /// True if the stranger's view was taken just now, and not read from the store.
    pub(super) fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Takes the stranger's view, unless we have it already.
    ///
    /// If `page` may need no login, and shows a stranger no form, the refused URL becomes the
    /// check.
    pub(super) async fn complete(&mut self, navigator: &Navigator<'_>) -> Result<(), LoginError> {
        let rule = navigator.rule();
        if rule.check.is_some() && self.note.knowledge.stranger().is_none() {
            self.refresh(navigator).await?;
        }
        if rule.page_may_be_open
            && self.at_refused_url.is_none()
            && !self.note.knowledge.shows_stranger_a_form()
        {
            tracing::debug!("`page` shows a stranger no form, so the refused URL is the check");
            self.at_refused_url = Some(Knowledge::default());
            self.refresh(navigator).await?;
        }
        Ok(())
    }

    /// Takes the stranger's view anew. Returns the target of its first redirect within the origin.
    pub(super) async fn refresh(
        &mut self,
        navigator: &Navigator<'_>,
    ) -> Result<Option<Url>, LoginError> {
        let Some(step) = self.step(navigator.rule()) else { return Ok(None) };
        let visit = visit_as_stranger(navigator, &step).await?;
        self.knowledge_mut().learn_stranger(visit.view);
        if !self.is_for_refused_url() {
            self.note.stranger_seen_at = now().unix_millis();
        }
        self.is_fresh = true;
        Ok(visit.first_redirect)
    }

    /// Takes the stranger's view anew, unless that has only just been done.
    pub(super) async fn ensure_fresh(
        &mut self,
        navigator: &Navigator<'_>,
    ) -> Result<(), LoginError> {
        if !self.is_fresh {
            self.refresh(navigator).await?;
        }
        self.complete(navigator).await
    }

    /// Finds out whether the jar's session is good.
    pub(super) async fn check(
        mut self,
        navigator: &mut Navigator<'_>,
        stakes: Stakes,
    ) -> Result<SessionCheck, LoginError> {
        let began = Instant::now();
        let jar = digest(&[navigator.fetcher.jar.name.as_str()]);
        if let Some(wait) = self.note.wait_for(jar, stakes, now()) {
            return Err(LoginError::Busy(wait.as_secs() + 1));
        }
        let rule = navigator.rule();
        let contents = jar_contents(navigator).await?;
        let comparison = self.compare_before_login(navigator, stakes, contents);
        let result = within(rule.timeout, comparison).await;
        match &result {
            Err(LoginError::Outage(_, Some(wait))) => {
                // A site may throttle one user, and the others must still be able to log in.
                let throttled = match contents {
                    CookiesInJar::Empty => Throttled::AllJars,
                    CookiesInJar::NotEmpty => Throttled::OneJar(jar),
                };
                self.note.note_retry_after(throttled, MAX_RETRY_AFTER.min(*wait), now());
            }
            Err(LoginError::Timeout(_)) => {
                self.note.hangs_until = (now() + rule.backoff).unix_millis();
            }
            _ => {}
        }
        // The note is saved after a failure too, so that other requests respect the wait.
        self.save(navigator.fetcher.jar.store).await?;
        let (standing, CheckVisit { view, first_redirect }) = result?;
        navigator.trace.note(describe(standing));

        // The redirect must carry nothing that another request could have made stale since.
        let is_reusable = view.responses.first().is_some_and(is_stateless_redirect);
        let login_url = if is_reusable { first_redirect } else { None };
        Ok(SessionCheck { began, standing, session: view, baseline: self, login_url })
    }

    /// Finds out whether a login has given the jar a session. `landing` is the page that the login
    /// ended on. Returns `None` if the rule has no check.
    pub(super) async fn check_after_login(
        &mut self,
        navigator: &mut Navigator<'_>,
        landing: Option<LoadedPage>,
    ) -> Result<Option<Standing>, LoginError> {
        // This is read first, since a check that carries the secret changes it.
        let is_doubted = matches!(navigator.secret, SecretFate::AskedAgain | SecretFate::Refused);
        let Some(step) = self.step(navigator.rule()) else { return Ok(None) };
        let submission = steps::build(navigator, &step).await?;
        let url = submission.request.url().ok_or(LoginError::BadUrl)?;

        // Most logins end on the page that they started from, and then that response is the check.
        let mut landing_view = None;
        if let Some(landing) = landing
            && landing.url == url
            && is_plain_get(&step, &landing)
        {
            let view = visit(navigator, &step, self.knowledge(), Some(landing)).await?.view;
            if self.is_clearly_logged_in(&view) {
                landing_view = Some(view);
            }
        }
        let view = if let Some(view) = landing_view {
            view
        } else if navigator.could_run_saved_write(&url) {
            navigator.trace.note("There is no check, since it could carry out a refused request.");
            return Ok(Some(Standing::Unknown));
        } else {
            visit(navigator, &step, self.knowledge(), None).await?.view
        };

        let mut standing = self.standing(&view, Moment::AfterLogin);
        // The page may have changed for everybody, as when a site blocks an address. So weak
        // evidence counts only if a stranger still gets what a stranger got before.
        let is_stranger_refused = self.knowledge().stranger().is_some_and(View::looks_refused);
        if standing == Standing::Alive && (is_doubted || !is_stranger_refused) {
            let stranger = visit_as_stranger(navigator, &step).await?.view;
            if !self.knowledge().agrees_with(&stranger) {
                tracing::debug!("the check has changed for a stranger too, so it proves no login");
                standing = Standing::Indistinct;
            }
        }
        if standing == Standing::Alive {
            self.knowledge_mut().learn_member(&view);
        }
        navigator.trace.note(describe(standing));
        Ok(Some(standing))
    }

    /// True if the page that a login ended on shows a session so clearly that no check need follow.
    fn is_clearly_logged_in(&self, landing: &View) -> bool {
        !landing.looks_refused()
            && self.knowledge().is_familiar(&landing.page)
            && self.standing(landing, Moment::AfterLogin) == Standing::Alive
    }

    /// Requests the check with the session, and compares the result with the stranger's view. That
    /// view is taken anew if it is missing, or if the result casts doubt on it.
    async fn compare_before_login(
        &mut self,
        navigator: &mut Navigator<'_>,
        stakes: Stakes,
        contents: CookiesInJar,
    ) -> Result<(Standing, CheckVisit), LoginError> {
        // A jar with nothing in it is a stranger, so one visit serves for both.
        if self.knowledge().stranger().is_none() && contents == CookiesInJar::Empty {
            let first_redirect = self.refresh(navigator).await?;
            self.complete(navigator).await?;
            if let Some(view) = self.knowledge().stranger().cloned() {
                let standing = self.standing(&view, Moment::BeforeLogin);
                return Ok((standing, CheckVisit { view, first_redirect }));
            }
        }
        self.complete(navigator).await?;
        let step = self.step(navigator.rule()).ok_or(LoginError::BadUrl)?;
        let session = visit(navigator, &step, self.knowledge(), None).await?;
        let standing = self.standing(&session.view, Moment::BeforeLogin);

        // A good session seldom gets an outright refusal, so the stranger's view may be out of
        // date.
        let age = now().since(Timestamp::from_unix_millis(self.note.stranger_seen_at));
        let needs_fresh_view = match stakes {
            Stakes::Highest => true,
            Stakes::High => age > TRUSTED_FOR,
            Stakes::Low | Stakes::None => false,
        };
        let is_surprising = standing == Standing::Alive && needs_fresh_view;
        let may_be_stale = self.knowledge().may_be_stale(&session.view, standing);
        if self.is_fresh || !(is_surprising || may_be_stale) {
            return Ok((standing, session));
        }

        tracing::debug!(?standing, "the site may have changed, so it is asked as a stranger again");
        let earlier = self.knowledge().clone();
        self.refresh(navigator).await?;
        let standing = self.standing(&session.view, Moment::BeforeLogin);
        // A public page that is different each time would pass for a session's.
        if standing == Standing::Alive
            && let Some(fresh) = self.knowledge().stranger()
            && !fresh.looks_refused()
            && !earlier.agrees_with(fresh)
        {
            return Ok((Standing::Indistinct, session));
        }
        Ok((standing, session))
    }

    /// Returns what `session`, a view of the check, says of that session.
    fn standing(&self, session: &View, moment: Moment) -> Standing {
        match &self.at_refused_url {
            Some(knowledge) => knowledge.standing_at_any_url(session, moment),
            None => self.note.knowledge.standing(session, moment),
        }
    }

    /// Returns the request that serves as the check, if the rule has one.
    fn step(&self, rule: &LoginRule) -> Option<Step> {
        if self.is_for_refused_url() {
            return Some(Step { url: Template::variable("refused"), ..Step::default() });
        }
        rule.check.clone()
    }
}

/// Returns the key of the site's note. It changes with the settings that the note depends on.
fn key_of(rule: &LoginRule) -> String {
    let check_url = rule.check.as_ref().and_then(|check| check.url.constant());
    let subject = [rule.home.as_ref().map(Url::as_str), check_url, rule.form_action.as_deref()];
    format!("site:{} {:08x}", rule.name, digest(&subject.map(Option::unwrap_or_default)))
}

/// Requests the check through a new jar, which is then thrown away.
async fn visit_as_stranger(
    navigator: &Navigator<'_>,
    step: &Step,
) -> Result<CheckVisit, LoginError> {
    let store = Store::scratch();
    navigator.trace.request("With no session, to see how the site refuses:".into());
    visit(&mut navigator.as_stranger(&store), step, &Knowledge::default(), None).await
}

/// Requests the check, and follows it within its origin. `loaded` is its first response, if we have
/// that already.
async fn visit(
    navigator: &mut Navigator<'_>,
    step: &Step,
    knowledge: &Knowledge,
    mut loaded: Option<LoadedPage>,
) -> Result<CheckVisit, LoginError> {
    let rule = navigator.rule();
    let mut submission = steps::build(navigator, step).await?;
    if rule.asks_for_html && !step.headers.iter().any(|(name, _)| name == ACCEPT) {
        submission.request.head.headers.insert(ACCEPT, HTML);
    }
    let mut responses = Vec::new();
    let mut route = Vec::new();
    let mut first_redirect = None;
    loop {
        let page = match loaded.take() {
            Some(page) => page,
            None => navigator.load(&submission, RequestPurpose::Check).await?,
        };
        let response = page.view();
        let outline = response.outline(rule.form_action.as_deref()).await;
        let onward = response.redirect().or(outline.onward.as_ref().and_then(Onward::url).cloned());
        if responses.is_empty()
            && let Some(target) = response.redirect()
            && is_same_origin(&page.url, &target)
        {
            first_redirect = Some(target);
        }
        responses.push(Signature::of(&response, &outline, now()));
        if let Some(url) = &onward {
            route.push(Hop::to(url));
        }

        let next = match (end_at(&response, step, rule).await?, onward) {
            (Some(end), _) => AfterResponse::Stop(end),
            (None, Some(url)) => after_redirect(&page.url, url, route.len(), knowledge),
            (None, None) if response.status.is_success() => AfterResponse::Stop(End::Page),
            (None, None) => AfterResponse::Stop(End::Status(response.status.as_u16())),
        };
        match next {
            AfterResponse::Follow(url) => {
                let accept = submission.request.head.headers.remove(ACCEPT);
                submission = navigator.request_to(&url, Method::GET)?;
                if let Some(accept) = accept {
                    submission.request.head.headers.insert(ACCEPT, accept);
                }
            }
            AfterResponse::Stop(end) => {
                let page = PageView::of(&outline, response.body.len());
                let view = View { responses, route, end, page };
                return Ok(CheckVisit { view, first_redirect });
            }
        }
    }
}

/// Returns how the check ends, if the rule's conditions or a 401 or 403 settle that wherever
/// `response` leads. Fails if the response is an outage.
async fn end_at(
    response: &ResponseView<'_>,
    check: &Step,
    rule: &LoginRule,
) -> Result<Option<End>, LoginError> {
    let availability = Availability::of(response.status, response.headers, now());
    let has_own_success = !check.success.is_empty();
    if response.meets_any(&check.success).await {
        return Ok(Some(End::Success));
    }
    if !has_own_success && response.meets_any(&rule.refused).await {
        return Ok(Some(End::Refused));
    }
    if availability.is_outage {
        return Err(LoginError::Outage(response.status, availability.retry_after));
    }
    // Where the check says what success is, any other response is a refusal.
    if has_own_success {
        return Ok(Some(End::Refused));
    }
    match response.status.as_u16() {
        status @ (401 | 403) => Ok(Some(End::Status(status))),
        _ => Ok(None),
    }
}

/// Decides whether a check follows the redirect from `from` to `to`. `hops` counts that redirect
/// too.
fn after_redirect(from: &Url, to: Url, hops: usize, knowledge: &Knowledge) -> AfterResponse {
    if !is_same_origin(from, &to) {
        let origin = digest(&[&to.origin().ascii_serialization()]);
        AfterResponse::Stop(End::Elsewhere(origin))
    } else if knowledge.is_only_for_strangers(&Hop::to(&to)) || hops > MAX_HOPS {
        AfterResponse::Stop(End::Refused)
    } else {
        AfterResponse::Follow(to)
    }
}

/// True if `response` leads somewhere, sets no cookie, and has no random value in its target.
fn is_stateless_redirect(response: &Signature) -> bool {
    let Some(destination) = &response.destination else { return false };
    !response.sets_cookies() && !destination.has_random_value
}

/// Reads whether the navigator's jar would look like a stranger to the origin.
async fn jar_contents(navigator: &Navigator<'_>) -> Result<CookiesInJar, StoreError> {
    let jar = navigator.fetcher.jar;
    let inspect = |cookies: &Jar| {
        let record = SessionRecord::read(cookies, &navigator.rule().session_key, now());
        let is_empty = count_cookies(cookies.iter()) == 0
            && record.tokens.is_empty()
            && record.challenge.is_none();
        if is_empty { CookiesInJar::Empty } else { CookiesInJar::NotEmpty }
    };
    jar.store.read(jar.name, inspect).await
}

/// True if both the check and the request for `page` are a GET with no headers of the rule's.
fn is_plain_get(step: &Step, page: &LoadedPage) -> bool {
    step.method == Method::GET && step.headers.is_empty() && page.request.head.method == Method::GET
}

/// True if both URLs have one origin, or `to` only moves up from HTTP to HTTPS on the same host.
fn is_same_origin(from: &Url, to: &Url) -> bool {
    let is_upgrade = from.host() == to.host() && from.scheme() == "http" && to.scheme() == "https";
    from.origin() == to.origin() || is_upgrade
}

/// Returns the sentence that explains `standing` in a login's trace.
fn describe(standing: Standing) -> &'static str {
    match standing {
        Standing::Alive => "A request with no session does not get that, so the session is good.",
        Standing::Ended => "That is a refusal, so there is no session.",
        Standing::Indistinct => "A request with no session gets that too, so it proves nothing.",
        Standing::Unknown => "That is neither the page nor a refusal, so it proves nothing.",
    }
}
