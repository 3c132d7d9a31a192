//! The observers, as one.

use std::time::SystemTime;

use super::event::{Event, LoginEvent};
use super::events::Events;
use super::exchange::ExchangeLog;
use super::login::{LoginReason, LoginSubject, Severity};
use super::stats::Stats;
use super::throttle::{Throttle, Topic};
use crate::cookie::Timestamp;
use crate::system::text::Printable;

/// All that is told of what happens. None of it changes what does.
pub(crate) struct Observers {
    pub events: Events,
    pub stats: Stats,
    pub throttle: Throttle,
}

impl Observers {
    /// `history` is how many exchanges to keep.
    pub(crate) fn new(history: usize) -> Self {
        Self { events: Events::new(history), stats: Stats::new(), throttle: Throttle::default() }
    }

    /// Counts a decision, tells the watchers, and logs it. `detail` holds no secret.
    pub(crate) fn report_login(
        &self,
        subject: LoginSubject,
        reason: LoginReason,
        detail: Option<&str>,
        severity: Severity,
    ) {
        use LoginReason::{DidNotHelp, Failed, LoggedIn, Unconfirmed};
        let LoginSubject { jar, rule, host, url, log } = subject;
        let joint = if matches!(reason, Failed | Unconfirmed) { ": " } else { ". " };
        let sentence =
            [Some(reason.sentence()), detail].into_iter().flatten().collect::<Vec<_>>().join(joint);
        let text = Printable(sentence.as_bytes());
        let code = reason.code();
        self.stats.count_login(reason);
        // The gate limits how often there is a login. Clients decide how often there is a refusal.
        let is_login = matches!(reason, LoggedIn | Failed | DidNotHelp);
        if severity == Severity::Detail {
            tracing::debug!(%jar, %host, reason = code, "{text}");
        } else if is_login || self.throttle.allows(Topic::Login, (jar, host, reason)) {
            match severity {
                Severity::Warning => tracing::warn!(%jar, %host, reason = code, "{text}"),
                _ => tracing::info!(%jar, %host, reason = code, "{text}"),
            }
        }
        if self.events.is_watched() {
            let event = Event::Login(Box::new(LoginEvent {
                parent: log.map(ExchangeLog::id),
                time: Timestamp::from(SystemTime::now()).rfc3339(),
                jar: jar.into(),
                rule: rule.into(),
                url,
                outcome: reason.outcome().into(),
                reason: code.into(),
                sentence,
            }));
            match log {
                Some(log) => log.publish(event),
                None => self.events.publish(event),
            }
        }
    }
}
