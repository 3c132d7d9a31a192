//! Adding, listing and clearing faults.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};

use crate::admin::error::ApiError;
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
pub(crate) struct FaultOrder {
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
    /// Meet this many requests [default: all, until it is cleared]
    #[arg(long, value_name = "N")]
    pub times: Option<NonZeroU64>,
}

/// A fault that is in place. Its `times` are those that it has left.
#[derive(Serialize, Deserialize)]
pub(crate) struct FaultView {
    pub id: u64,
    /// Its mark in Proxy-Status and in the history.
    pub mark: String,
    #[serde(flatten)]
    pub order: FaultOrder,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FaultList {
    pub faults: Vec<FaultView>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Selection {
    jar: Option<String>,
    id: Option<u64>,
}

pub(in crate::admin) async fn add(
    State(live): State<Arc<Live>>,
    Json(order): Json<FaultOrder>,
) -> Result<Json<FaultView>, ApiError> {
    let agent = &live.server.agent;
    let Some(fault) = agent.faults.add(order.fault()?) else {
        return Err(bad(&format!("there are {MAX_FAULTS} faults already. Clear some")));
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
    faults.retain(|fault| selection.has(fault));
    Json(FaultList { faults: faults.iter().map(FaultView::of).collect() })
}

pub(in crate::admin) async fn clear(
    State(live): State<Arc<Live>>,
    Query(selection): Query<Selection>,
) -> Json<Removed> {
    let agent = &live.server.agent;
    let removed = agent.faults.remove(|fault| selection.has(fault));
    let sentence = format!("cleared {}", count(removed, "fault"));
    agent.observers.events.publish_change(selection.jar.as_deref(), "fault", sentence);
    Json(Removed { removed })
}

impl Selection {
    fn has(&self, fault: &Fault) -> bool {
        let own_jar = fault.scope.jar.as_ref().map(JarName::as_str);
        self.id.is_none_or(|id| id == fault.id)
            && (self.jar.is_none() || self.jar.as_deref() == own_jar)
    }
}

impl FaultOrder {
    fn fault(&self) -> Result<Fault, ApiError> {
        let delay = match self.delay.as_deref().map(|text| humantime::parse_duration(text.trim())) {
            None => Duration::ZERO,
            Some(Ok(delay)) if delay <= MAX_DELAY => delay,
            Some(_) => {
                return Err(bad(
                    "the delay needs a unit, as in 500ms or 30s, and is an hour at most",
                ));
            }
        };
        let effect = match (self.status, self.drop, self.no_cookies) {
            (None, false, false) if delay.is_zero() => {
                return Err(bad("say what goes wrong: a status, a delay, a drop or no cookies"));
            }
            (None, false, false) => FaultEffect::OnlyDelay,
            (Some(code), false, false) => match StatusCode::from_u16(code) {
                Ok(status) if (200..600).contains(&code) => FaultEffect::Status(status),
                _ => return Err(bad("the status must be from 200 to 599")),
            },
            (None, true, false) => FaultEffect::Drop,
            (None, false, true) => FaultEffect::NoCookies,
            _ => return Err(bad("a fault has only one of a status, a drop and no cookies")),
        };
        Ok(Fault { id: 0, scope: self.scope()?, delay, effect, times_left: self.times })
    }

    fn scope(&self) -> Result<FaultScope, ApiError> {
        let mut scope = FaultScope::default();
        if let Some(jar) = &self.only_jar {
            scope.jar = Some(jar.parse()?);
        }
        if let Some(host) = &self.host {
            let is_bare =
                !host.contains(['/', '*']) && (host.starts_with('[') || !host.contains(':'));
            match parse_domain(host) {
                Ok((host, _)) if is_bare => scope.host = Some(host),
                _ => {
                    return Err(bad("the host must be one name or address, such as cloud.example"));
                }
            }
        }
        if let Some(method) = &self.method {
            let method = method.trim().to_ascii_uppercase().parse::<Method>();
            scope.method = Some(method.map_err(|_| bad("the method is not valid"))?);
        }
        if let Some(path) = &self.path {
            if !path.starts_with('/') || path.contains(['?', '*']) {
                return Err(bad("the path must start with /, and have no query and no *"));
            }
            scope.path = Some(path.clone());
        }
        Ok(scope)
    }
}

impl FaultView {
    fn of(fault: &Fault) -> Self {
        let FaultScope { jar, host, method, path } = &fault.scope;
        let mut order = FaultOrder {
            only_jar: jar.as_ref().map(|jar| jar.as_str().into()),
            host: host.as_ref().map(ToString::to_string),
            path: path.clone(),
            method: method.as_ref().map(ToString::to_string),
            times: fault.times_left,
            ..FaultOrder::default()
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

fn bad(problem: &str) -> ApiError {
    ApiError::BadInput(problem.into())
}
