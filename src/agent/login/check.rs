//! Asking the rule's check, with the session and as a stranger, and keeping what that teaches.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use http::header::ACCEPT;
use http::{HeaderValue, Method};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use url::Url;

use super::error::LoginError;
use super::evidence::{End, Hop, Knowledge, Moment, PageView, Signature, Standing, View, digest};
use super::steps::{self, LoadedPage, Navigator, Purpose};
use crate::agent::account::MAX_RETRY_AFTER;
use crate::agent::attempt::Availability;
use crate::agent::page::Onward;
use crate::cookie::{Jar, Timestamp};
use crate::rules::{LoginRule, Step, Template};
use crate::store::{SessionRecord, Store, StoreError, count_cookies};

/// How many redirects a check follows within the origin, as from `/` to `/dashboard`.
const MAX_HOPS: usize = 5;
/// How long a stranger's view is trusted when a session that looks good is refused outright.
const TRUSTED_FOR: Duration = Duration::from_mins(1);
const MAX_BUSY_JARS: usize = 64;
const HTML: HeaderValue = HeaderValue::from_static("text/html,*/*;q=0.8");

/// What we know of a rule's site, as the store keeps it. It is only a cache: a note that cannot be
/// read counts as empty. Times are milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct SiteNote {
    knowledge: Knowledge,
    stranger_seen_at: i64,
    /// The check has answered a stranger with a Retry-After that lasts until then.
    busy_until: i64,
    /// The same for the checks of single jars, by a digest of the jar's name.
    jars_busy_until: BTreeMap<u32, i64>,
    /// The check has run out of time, and until then it is not asked for a mere resemblance.
    hangs_until: i64,
}

/// What a session is compared with.
#[derive(Clone)]
pub(super) struct Baseline {
    key: String,
    note: SiteNote,
    /// The note as the store has it.
    saved: SiteNote,
    /// What a stranger gets at the refused URL, where that stands in for a `page` that needs no login.
    at_refused_url: Option<Knowledge>,
    /// True if the stranger's view was taken just now.
    is_fresh: bool,
}

/// The result of checking a session before any login.
pub(super) struct Check {
    pub began: Instant,
    pub standing: Standing,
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

/// A view, with where its first response led.
struct Visit {
    view: View,
    first_redirect: Option<Url>,
}

impl SiteNote {
    /// How long the check of `jar` has to wait, if it does.
    fn wait_for(&self, jar: u32, stakes: Stakes, now: Timestamp) -> Option<Duration> {
        let mut until = self.busy_until.max(self.jars_busy_until.get(&jar).copied().unwrap_or(0));
        if stakes == Stakes::None {
            until = until.max(self.hangs_until);
        }
        let left = Timestamp::from_unix_millis(until).since(now);
        // A longer wait was written with a clock that has since been corrected.
        (!left.is_zero() && left <= MAX_RETRY_AFTER).then_some(left)
    }

    /// Records a Retry-After for the checks of one jar, or with `None` of all.
    fn heed(&mut self, jar: Option<u32>, wait: Duration, now: Timestamp) {
        let until = (now + wait).unix_millis();
        self.jars_busy_until.retain(|_, until| *until > now.unix_millis());
        match jar {
            Some(jar) if self.jars_busy_until.len() < MAX_BUSY_JARS => {
                self.jars_busy_until.insert(jar, until);
            }
            _ => self.busy_until = until,
        }
    }
}

impl Baseline {
    /// Reads what is known of the rule's site. It sends no request.
    pub(super) async fn load(store: &Store, rule: &LoginRule) -> Result<Self, StoreError> {
        let key = key_of(rule);
        let stored = store.amend(&key, |note: &mut serde_json::Value| note.clone()).await?;
        let note: SiteNote = serde_json::from_value(stored).unwrap_or_default();
        Ok(Self { key, saved: note.clone(), note, at_refused_url: None, is_fresh: false })
    }

    /// Goes over to what is known under `rule`, if that has another check.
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

    pub(super) async fn save(&mut self, store: &Store) -> Result<(), StoreError> {
        if self.note != self.saved {
            let new = serde_json::to_value(&self.note).unwrap_or_default();
            store.amend(&self.key, |note: &mut serde_json::Value| note.clone_from(&new)).await?;
            self.saved = self.note.clone();
        }
        Ok(())
    }

    /// What is known of the URL that serves as the check: of the refused URL if that stands in for
    /// `page`, and else the site's lasting knowledge.
    pub(super) fn knowledge(&self) -> &Knowledge {
        self.at_refused_url.as_ref().unwrap_or(&self.note.knowledge)
    }

    pub(super) fn knowledge_mut(&mut self) -> &mut Knowledge {
        self.at_refused_url.as_mut().unwrap_or(&mut self.note.knowledge)
    }

    /// What is kept for later logins, whichever URL they start from.
    pub(super) fn lasting_knowledge(&mut self) -> &mut Knowledge {
        &mut self.note.knowledge
    }

    /// Whether the refused URL is what is being checked, so that the result is good for no other.
    pub(super) fn is_for_refused_url(&self) -> bool {
        self.at_refused_url.is_some()
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Takes the stranger's view, unless we have it already.
    pub(super) async fn complete(&mut self, navigator: &Navigator<'_>) -> Result<(), LoginError> {
        let rule = navigator.rule();
        if rule.check.is_some() && self.note.knowledge.stranger().is_none() {
            self.refresh(navigator).await?;
        }
        if rule.page_may_be_open
            && self.at_refused_url.is_none()
            && !self.note.knowledge.shows_stranger_a_form()
        {
            self.at_refused_url = Some(Knowledge::default());
            self.refresh(navigator).await?;
        }
        Ok(())
    }

    /// Takes the stranger's view anew. Returns where its first response led.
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
    ) -> Result<Check, LoginError> {
        let began = Instant::now();
        let jar = digest(&[navigator.fetcher.jar.name.as_str()]);
        if let Some(wait) = self.note.wait_for(jar, stakes, now()) {
            return Err(LoginError::Busy(wait.as_secs() + 1));
        }
        let rule = navigator.rule();
        let is_stranger = is_empty_handed(navigator).await?;
        let comparison = self.compare_before_login(navigator, stakes, is_stranger);
        let result = timeout(rule.timeout, comparison)
            .await
            .unwrap_or(Err(LoginError::Timeout(rule.timeout)));
        match &result {
            Err(LoginError::Outage(_, Some(wait))) => {
                // A site may throttle one user, and the others must still be able to log in.
                let throttled = if is_stranger { None } else { Some(jar) };
                self.note.heed(throttled, MAX_RETRY_AFTER.min(*wait), now());
            }
            Err(LoginError::Timeout(_)) => {
                self.note.hangs_until = (now() + rule.backoff).unix_millis()
            }
            _ => {}
        }
        self.save(navigator.fetcher.jar.store).await?;
        let (standing, Visit { view, first_redirect }) = result?;
        navigator.trace.note(describe(standing));

        // The redirect must carry nothing that another request could have made stale since.
        let is_stateless = view.responses.first().is_some_and(|first| {
            !first.sets_cookies()
                && first.destination.as_ref().is_some_and(|to| !to.has_random_value)
        });
        let login_url = if is_stateless { first_redirect } else { None };
        Ok(Check { began, standing, session: view, baseline: self, login_url })
    }

    /// Finds out whether a login has given the jar a session. `landing` is the page that it ended
    /// on. With `is_doubted`, the login has seen its form come back, or has been refused.
    pub(super) async fn check_after_login(
        &mut self,
        navigator: &mut Navigator<'_>,
        landing: Option<LoadedPage>,
        is_doubted: bool,
    ) -> Result<Option<Standing>, LoginError> {
        let Some(step) = self.step(navigator.rule()) else { return Ok(None) };
        let url = steps::build(navigator, &step).await?.request.url().ok_or(LoginError::BadUrl)?;
        let mut view = None;
        // Most logins end on the page that they started from, and then that response is the check.
        if let Some(landing) = landing.filter(|page| page.url == url && is_plain_get(&step, page)) {
            let seen = visit(navigator, &step, self.knowledge(), Some(landing)).await?.view;
            if !seen.looks_refused()
                && self.knowledge().is_familiar(&seen.page)
                && self.standing(&seen, Moment::AfterLogin) == Standing::Alive
            {
                view = Some(seen);
            }
        }
        let view = match view {
            Some(view) => view,
            None if navigator.could_run_saved_write(&url) => {
                navigator
                    .trace
                    .note("There is no check, since it could carry out a refused request.");
                return Ok(Some(Standing::Unknown));
            }
            None => visit(navigator, &step, self.knowledge(), None).await?.view,
        };

        let mut standing = self.standing(&view, Moment::AfterLogin);
        // The page may have changed for everybody, as when a site blocks an address.
        let is_weak = is_doubted || !self.knowledge().stranger().is_some_and(View::looks_refused);
        if standing == Standing::Alive && is_weak {
            let stranger = visit_as_stranger(navigator, &step).await?.view;
            if !self.knowledge().agrees_with(&stranger) {
                standing = Standing::Indistinct;
            }
        }
        if standing == Standing::Alive {
            self.knowledge_mut().learn_member(&view);
        }
        navigator.trace.note(describe(standing));
        Ok(Some(standing))
    }

    async fn compare_before_login(
        &mut self,
        navigator: &mut Navigator<'_>,
        stakes: Stakes,
        is_stranger: bool,
    ) -> Result<(Standing, Visit), LoginError> {
        // A jar with nothing in it is a stranger, so one visit serves for both.
        if self.knowledge().stranger().is_none() && is_stranger {
            let first_redirect = self.refresh(navigator).await?;
            self.complete(navigator).await?;
            if let Some(view) = self.knowledge().stranger().cloned() {
                let standing = self.standing(&view, Moment::BeforeLogin);
                return Ok((standing, Visit { view, first_redirect }));
            }
        }
        self.complete(navigator).await?;
        let step = self.step(navigator.rule()).ok_or(LoginError::BadUrl)?;
        let session = visit(navigator, &step, self.knowledge(), None).await?;
        let standing = self.standing(&session.view, Moment::BeforeLogin);

        let age = now().since(Timestamp::from_unix_millis(self.note.stranger_seen_at));
        let is_surprising = standing == Standing::Alive
            && (stakes == Stakes::Highest || (stakes == Stakes::High && age > TRUSTED_FOR));
        let may_be_stale = self.knowledge().may_be_stale(&session.view, standing);
        if self.is_fresh || !(is_surprising || may_be_stale) {
            return Ok((standing, session));
        }
        tracing::debug!(?standing, "the site may have changed, so it is asked as a stranger again");
        let earlier = self.knowledge().clone();
        self.refresh(navigator).await?;
        // A public page that is different each time would pass for a session's.
        let is_restless = self
            .knowledge()
            .stranger()
            .is_some_and(|fresh| !fresh.looks_refused() && !earlier.agrees_with(fresh));
        match self.standing(&session.view, Moment::BeforeLogin) {
            Standing::Alive if is_restless => Ok((Standing::Indistinct, session)),
            standing => Ok((standing, session)),
        }
    }

    fn standing(&self, session: &View, moment: Moment) -> Standing {
        match &self.at_refused_url {
            Some(knowledge) => knowledge.standing_at_any_url(session, moment),
            None => self.note.knowledge.standing(session, moment),
        }
    }

    /// The request that serves as the check, if the rule has one.
    fn step(&self, rule: &LoginRule) -> Option<Step> {
        if self.is_for_refused_url() {
            return Some(Step { url: Template::variable("refused"), ..Step::default() });
        }
        rule.check.clone()
    }
}

fn key_of(rule: &LoginRule) -> String {
    let check_url = rule.check.as_ref().and_then(|check| check.url.constant());
    let subject = [rule.home.as_ref().map(Url::as_str), check_url, rule.form_action.as_deref()];
    format!("site:{} {:08x}", rule.name, digest(&subject.map(Option::unwrap_or_default)))
}

/// Asks for the check through a new jar, which is then thrown away.
async fn visit_as_stranger(navigator: &Navigator<'_>, step: &Step) -> Result<Visit, LoginError> {
    let store = Store::scratch();
    navigator.trace.request("With no session, to see how the site refuses:".into());
    visit(&mut navigator.as_stranger(&store), step, &Knowledge::default(), None).await
}

/// Asks for the check, and follows it within its origin. `loaded` is its first response, if we
/// have that already.
async fn visit(
    navigator: &mut Navigator<'_>,
    step: &Step,
    knowledge: &Knowledge,
    mut loaded: Option<LoadedPage>,
) -> Result<Visit, LoginError> {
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
            None => navigator.load(&submission, Purpose::Check).await?,
        };
        let response = page.view();
        let outline = response.outline(rule.form_action.as_deref()).await;
        let onward = response.redirect().or(outline.onward.as_ref().and_then(Onward::url).cloned());
        let stays = onward.as_ref().is_some_and(|url| is_same_origin(&page.url, url));
        if responses.is_empty() && stays {
            first_redirect = response.redirect();
        }
        responses.push(Signature::of(&response, &outline, now()));
        route.extend(onward.as_ref().map(Hop::to));

        let availability = Availability::of(response.status, response.headers, now());
        let end = if response.meets_any(&step.success).await {
            End::Success
        } else if step.success.is_empty() && response.meets_any(&rule.refused).await {
            End::Refused
        } else if availability.is_outage {
            return Err(LoginError::Outage(response.status, availability.retry_after));
        } else if !step.success.is_empty() {
            End::Refused
        } else if matches!(response.status.as_u16(), 401 | 403) {
            End::Status(response.status.as_u16())
        } else if let Some(url) = onward {
            if !stays {
                End::Elsewhere(digest(&[&url.origin().ascii_serialization()]))
            } else if knowledge.is_only_for_strangers(&Hop::to(&url)) || route.len() > MAX_HOPS {
                End::Refused
            } else {
                let accept = submission.request.head.headers.remove(ACCEPT);
                submission = navigator.request_to(&url, Method::GET)?;
                submission.request.head.headers.extend(accept.map(|accept| (ACCEPT, accept)));
                continue;
            }
        } else if response.status.is_success() {
            End::Page
        } else {
            End::Status(response.status.as_u16())
        };
        let page = PageView::of(&outline, response.body.len());
        return Ok(Visit { view: View { responses, route, end, page }, first_redirect });
    }
}

/// Whether the jar has no cookie at all, and no token for the rule.
async fn is_empty_handed(navigator: &Navigator<'_>) -> Result<bool, StoreError> {
    let jar = navigator.fetcher.jar;
    let is_empty = |cookies: &Jar| {
        let record = SessionRecord::read(cookies, &navigator.rule().session_key, now());
        count_cookies(cookies.iter()) == 0 && record.tokens.is_empty() && record.challenge.is_none()
    };
    jar.store.read(jar.name, is_empty).await
}

fn is_plain_get(step: &Step, page: &LoadedPage) -> bool {
    step.method == Method::GET && step.headers.is_empty() && page.request.head.method == Method::GET
}

/// A move from HTTP up to HTTPS on one host counts as staying.
fn is_same_origin(from: &Url, to: &Url) -> bool {
    let is_upgrade = from.host() == to.host() && from.scheme() == "http" && to.scheme() == "https";
    from.origin() == to.origin() || is_upgrade
}

fn describe(standing: Standing) -> &'static str {
    match standing {
        Standing::Alive => "A request with no session does not get that, so the session is good.",
        Standing::Ended => "That is a refusal, so there is no session.",
        Standing::Indistinct => "A request with no session gets that too, so it proves nothing.",
        Standing::Unknown => "That is neither the page nor a refusal, so it proves nothing.",
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
