//! Site rules and cookie settings as plain data, and which rule applies. It does no I/O: the agent
//! carries them out.

mod login;
mod policy;
mod site;

pub(crate) use login::LoginMethod;
pub(crate) use login::LoginPage;
pub(crate) use login::LoginRequest;
pub(crate) use login::LoginRule;
pub(crate) use login::Payload;
pub(crate) use policy::ClientCookies;
pub(crate) use policy::Policy;
pub(crate) use site::CookieUse;
pub(crate) use site::Csrf;
pub(crate) use site::JarPatterns;
pub(crate) use site::SiteRule;
pub(crate) use site::SiteTls;
pub(crate) use site::Sites;
