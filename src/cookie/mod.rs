//! The cookie rules of a user agent: section 5 of draft-ietf-httpbis-rfc6265bis-22.
//!
//! The module does no I/O and reads no clock. Every call takes an [`Access`], which holds the
//! time and the explicit inputs of the layered-cookies draft, and the [`Rules`] to apply.
//! Section numbers (§) are those of rfc6265bis-22.
//!
//! ```
//! use jarkeeper::cookie::{Access, Host, Jar, Reason, Rules, cookie_string};
//! use std::time::SystemTime;
//!
//! let rules = Rules::default();
//! let mut jar = Jar::new();
//! let host: Host = "www.example.com".parse()?;
//! let https = Access::new(&host, "/login", true, SystemTime::now().into());
//!
//! jar.parse_and_store(b"sid=31d4; Secure; Path=/", &https, &rules);
//! assert_eq!(cookie_string(&jar.retrieve(&https, &rules)), b"sid=31d4");
//!
//! let http = Access::new(&host, "/", false, https.now);
//! assert_eq!(jar.explain(&http, &rules)[0].1.reason, Reason::SecureOnly);
//! # Ok::<(), jarkeeper::cookie::InvalidHost>(())
//! ```

mod access;
mod context;
mod date;
mod eviction;
mod host;
mod jar;
mod parse;
mod path;
mod retrieval;
mod rules;
mod storage;
mod stored;
mod suffix;
mod timestamp;
mod verdict;

// Only the `jarkeeper` command uses these modules.
#[cfg(feature = "cli")]
mod clearing;
#[cfg(feature = "cli")]
mod import;
#[cfg(feature = "cli")]
mod remarks;
#[cfg(feature = "cli")]
mod saving;

pub use access::{Access, SameSiteMode, TopLevelSite};
pub use context::{Evidence, RequestContext};
pub use host::{Host, InvalidHost};
pub use jar::Jar;
pub use parse::SetCookie;
pub use retrieval::cookie_string;
pub use rules::{Profile, Rules, ThirdParty};
pub use storage::Receipt;
pub use stored::{Cookie, SameSite};
pub use suffix::{InvalidSuffixList, Site, SuffixList};
pub use timestamp::Timestamp;
pub use verdict::{Outcome, Reason, Verdict};

pub(crate) use stored::{Pair, Scope};
pub(crate) use timestamp::SharedTimestamp;

#[cfg(feature = "cli")]
pub(crate) use self::{
    clearing::names_cookies,
    date::parse as parse_date,
    import::Precedence,
    parse::{MAX_ATTRIBUTE_VALUE, pairs_in, split_at_equals, split_pair, starts_with_ignore_case},
    path::path_matches,
    remarks::{domain_of_line, exceeds_max_lifetime, remark_on_cut_expiry, remarks_on_line},
    saving::Change,
};

#[cfg(test)]
mod tests;
