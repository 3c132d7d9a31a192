//! Getting one request to an origin and its response back: resolve, connect, pool, retry.

mod client;
mod destinations;
mod dial;
mod download;
mod error;
mod head;
mod http1;
mod http2;
mod origin;
mod parent;
mod pool;
mod resolve;
mod retry;
mod route;
mod socket;
mod socks;
mod upload;

pub(crate) use client::{Downstream, Upstream, is_grpc};
pub(crate) use destinations::Destinations;
pub(crate) use dial::Settings;
pub(crate) use download::Download;
pub(crate) use error::UpstreamError;
pub(crate) use origin::{ConnectTo, ConnectionLimits, Origin, Scheme};
pub(crate) use parent::{Bypass, Parent};
pub(crate) use pool::PrivatePool;
pub(crate) use resolve::{HostMap, HostPattern, ResolveRule, is_loopback_name};
pub(crate) use route::{SiteRoute, SiteTls};
pub(crate) use upload::Upload;
