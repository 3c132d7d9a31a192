//! Adding, listing and clearing faults.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
use crate::admin::input;
use crate::admin::jar::cookies::Removed;
use crate::admin::state::Live;
use crate::agent::{Fault, FaultEffect, FaultScope, MAX_FAULTS};
use crate::formats::parse_domain;
use crate::store::JarName;
use crate::system::text::count;

const MAX_DELAY: Duration = Duration::from_hours(1);

/// A fault as a caller asks for it.
#[derive(Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(about = None, long_about = None)]
pub(crate) struct FaultSpec {
    #[arg(skip)]
    #[serde(rename = "jar")]
    pub only_jar: Option<String>,
    /// Only requests to this host
    #[arg(long)]
    pub host: Option<String>,
    /// Only requests for this path, or one below it
    #[arg(long)]
    pub path: Option<String>,
    /// Only requests with this method
    #[arg(long)]
    pub method: Option<String>,
    /// Answer with this status, and send the origin nothing
    #[arg(long, value_name = "CODE")]
    pub status: Option<u16>,
    /// Close the client's connection, and send the origin nothing
    #[arg(long)]
    pub drop: bool,
    /// Send the request without its cookies, and do not log in
    #[arg(long)]
    pub no_cookies: bool,
    /// Wait this long first, such as 500ms or 30s
    #[arg(long, value_name = "TIME")]
    pub delay: Option<String>,
    /// Apply the fault to this many requests [default: all, until it is cleared]
    #[arg(long, value_name = "N")]
    pub times: Option<NonZeroU64>,
}

/// A fault that is in place. In its `order`, `times` is how many more requests it will meet.
#[derive(Serialize, Deserialize)]
pub(crate) struct FaultView {
    pub id: u64,
    /// The text that marks the fault in Proxy-Status and in the history.
    pub mark: String,
    #[serde(flatten)]
    pub order: FaultSpec,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FaultList {
    pub faults: Vec<FaultView>,
}

/// Which faults to list or clear. With neither field, it is all of them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Selection {
    jar: Option<String>,
    id: Option<u64>,
}

pub(in crate::admin) async fn add(
    State(live): State<Arc<Live>>,
    Json(order): Json<FaultSpec>,
) -> Result<Json<FaultView>, ApiError> {
    let agent = &live.server.agent;
    let Some(fault) = agent.faults.add(order.to_fault()?) else {
        return Err(ApiError::bad_input(format!(
            "there are {MAX_FAULTS} faults already. Clear some"
        )));
    };
    let jar = fault.scope.jar.as_ref().map(JarName::as_str);
    agent.observers.events.publish_change(jar, "fault", format!("added {fault}"));
    Ok(Json(FaultView::of(&fault)))
}

pub(in crate::admin) async fn list(
    State(live): State<Arc<Live>>,
    Query(selection): Query<Selection>,
) -> Json<FaultList> {
    let mut faults = live.server.agent.faults.list();
    faults.retain(|fault| selection.includes(fault));
    Json(FaultList { faults: faults.iter().map(FaultView::of).collect() })
}

pub(in crate::admin) async fn clear(
    State(live): State<Arc<Live>>,
    Query(selection): Query<Selection>,
) -> Json<Removed> {
    let agent = &live.server.agent;
    let removed = agent.faults.remove(|fault| selection.includes(fault));
    let sentence = format!("cleared {}", count(removed, "fault"));
    agent.observers.events.publish_change(selection.jar.as_deref(), "fault", sentence);
    Json(Removed { removed })
}

impl Selection {
    fn includes(&self, fault: &Fault) -> bool {
        let fault_jar = fault.scope.jar.as_ref().map(JarName::as_str);
        self.id.is_none_or(|id| id == fault.id)
            && self.jar.as_deref().is_none_or(|jar| Some(jar) == fault_jar)
    }
}

impl FaultSpec {
    fn to_fault(&self) -> Result<Fault, ApiError> {
        let delay = self.parse_delay()?;
        let effect = self.parse_effect()?;
        if matches!(effect, FaultEffect::OnlyDelay) && delay.is_zero() {
            return Err(ApiError::bad_input(
                "say what goes wrong: a status, a delay, a drop or no cookies",
            ));
        }
        // The agent gives the fault its id.
        Ok(Fault { id: 0, scope: self.parse_scope()?, delay, effect, times_left: self.times })
    }

    fn parse_delay(&self) -> Result<Duration, ApiError> {
        let Some(text) = &self.delay else { return Ok(Duration::ZERO) };
        match humantime::parse_duration(text.trim()) {
            Ok(delay) if delay <= MAX_DELAY => Ok(delay),
            _ => Err(ApiError::bad_input(
                "the delay needs a unit, as in 500ms or 30s, and is an hour at most",
            )),
        }
    }

    fn parse_effect(&self) -> Result<FaultEffect, ApiError> {
        match (self.status, self.drop, self.no_cookies) {
            (None, false, false) => Ok(FaultEffect::OnlyDelay),
            (Some(code), false, false) => match StatusCode::from_u16(code) {
                Ok(status) if (200..600).contains(&code) => Ok(FaultEffect::Status(status)),
                _ => Err(ApiError::bad_input("the status must be from 200 to 599")),
            },
            (None, true, false) => Ok(FaultEffect::Drop),
            (None, false, true) => Ok(FaultEffect::NoCookies),
            _ => {
                Err(ApiError::bad_input("a fault has only one of a status, a drop and no cookies"))
            }
        }
    }

    fn parse_scope(&self) -> Result<FaultScope, ApiError> {
        let mut scope = FaultScope::default();
        if let Some(jar) = &self.only_jar {
            scope.jar = Some(jar.parse()?);
        }
        if let Some(host) = &self.host {
            let has_port = host.contains(':') && !host.starts_with('[');
            let is_bare_host = !has_port && !host.contains(['/', '*']);
            match parse_domain(host) {
                Ok((host, _)) if is_bare_host => scope.host = Some(host),
                _ => {
                    let problem = "the host must be one name or address, such as cloud.example";
                    return Err(ApiError::bad_input(problem));
                }
            }
        }
        if let Some(method) = &self.method {
            scope.method = Some(input::parse_method(method)?);
        }
        if let Some(path) = &self.path {
            if !path.starts_with('/') || path.contains(['?', '*']) {
                return Err(ApiError::bad_input(
                    "the path must start with /, and have no query and no *",
                ));
            }
            scope.path = Some(path.clone());
        }
        Ok(scope)
    }
}

impl FaultView {
    fn of(fault: &Fault) -> Self {
        let FaultScope { jar, host, method, path } = &fault.scope;
        let mut order = FaultSpec {
            only_jar: jar.as_ref().map(|jar| jar.as_str().into()),
            host: host.as_ref().map(ToString::to_string),
            path: path.clone(),
            method: method.as_ref().map(ToString::to_string),
            times: fault.times_left,
            ..FaultSpec::default()
        };
        if !fault.delay.is_zero() {
            order.delay = Some(humantime::format_duration(fault.delay).to_string());
        }
        match fault.effect {
            FaultEffect::OnlyDelay => {}
            FaultEffect::Status(status) => order.status = Some(status.as_u16()),
            FaultEffect::Drop => order.drop = true,
            FaultEffect::NoCookies => order.no_cookies = true,
        }
        Self { id: fault.id, mark: fault.to_string(), order }
    }
}
