//! The events, the metrics and the log's throttle, in one value that is passed around.

use std::time::SystemTime;

use super::event::{Event, LoginEvent};
use super::events::Events;
use super::exchange::ExchangeLog;
use super::login::{LoginReason, LoginSubject, Severity};
use super::stats::Stats;
use super::throttle::{Throttle, Topic};
use crate::cookie::Timestamp;
use crate::system::text::Printable;

/// Everything that is told what the proxy does. None of it changes what the proxy does.
pub(crate) struct Observers {
    pub events: Events,
    pub stats: Stats,
    pub throttle: Throttle,
}

impl Observers {
    /// Makes observers whose history keeps `history` exchanges.
    pub(crate) fn new(history: usize) -> Self {
        Self { events: Events::new(history), stats: Stats::new(), throttle: Throttle::default() }
    }

    /// Counts a decision about a login, logs it, and tells the watchers. `detail` must hold no
    /// secret.
    pub(crate) fn report_login(
        &self,
        subject: LoginSubject,
        reason: LoginReason,
        detail: Option<&str>,
        severity: Severity,
    ) {
        let sentence = sentence_with_detail(reason, detail);
        self.stats.count_login(reason);
        self.log_login(&subject, reason, &sentence, severity);
        if !self.events.is_watched() {
            return;
        }
        let event = Event::Login(Box::new(LoginEvent {
            parent: subject.log.map(ExchangeLog::id),
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: subject.jar.into(),
            rule: subject.rule.into(),
            url: subject.url,
            outcome: reason.outcome().into(),
            reason: reason.code().into(),
            sentence,
        }));
        match subject.log {
            Some(log) => log.publish(event),
            None => self.events.publish(event),
        }
    }

    fn log_login(
        &self,
        subject: &LoginSubject,
        reason: LoginReason,
        sentence: &str,
        severity: Severity,
    ) {
        let &LoginSubject { jar, host, .. } = subject;
        // The account's gate limits how often there is a login. Clients decide how often there is any
        // other decision, so those are throttled.
        let is_login =
            matches!(reason, LoginReason::LoggedIn | LoginReason::Failed | LoginReason::DidNotHelp);
        let must_throttle = severity != Severity::Detail && !is_login;
        if must_throttle && !self.throttle.allows(Topic::Login, (jar, host, reason)) {
            return;
        }
        let text = Printable(sentence.as_bytes());
        let code = reason.code();
        match severity {
            Severity::Detail => tracing::debug!(%jar, %host, reason = code, "{text}"),
            Severity::Notice => tracing::info!(%jar, %host, reason = code, "{text}"),
            Severity::Warning => tracing::warn!(%jar, %host, reason = code, "{text}"),
        }
    }
}

fn sentence_with_detail(reason: LoginReason, detail: Option<&str>) -> String {
    let sentence = reason.sentence();
    let Some(detail) = detail else { return sentence.into() };
    match reason {
        LoginReason::Failed | LoginReason::Unconfirmed => format!("{sentence}: {detail}"),
        _ => format!("{sentence}. {detail}"),
    }
}
