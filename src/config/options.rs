//! Every setting, declared once. `name` is the TOML key, `--name` the flag and `JARKEEPER_NAME`
//! the variable.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;

use super::fields;
use super::reverse::ReverseTable;
use super::site::SiteTable;
use super::values::{AdminAddress, Allow, FromText, LogFormat, LogLevel, Period, Size, StoreKind};
use crate::access::JarBy;
use crate::cookie::{Profile, ThirdParty};
use crate::rules::ClientCookies;
use crate::store::JarName;
use crate::tls::{KeyKind, Subtree};
use crate::upstream::{Bypass, HostPattern, ResolveRule};

/// Declares `Options` from groups of `name: Type`. Each setting becomes an optional field, and a flag
/// that every command accepts. Its doc comment is its help, under its group's heading.
macro_rules! options {
    ($($heading:literal { $($(#[$meta:meta])* $name:ident: $kind:ty,)* })*) => {
        /// The settings from one source. `None` leaves a setting to the next source.
        #[derive(Clone, Default, clap::Args, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[command(about = None, long_about = None)]
        pub(crate) struct Options {
            $($(
                $(#[$meta])*
                #[arg(long, global = true, help_heading = $heading)]
                pub(super) $name: Option<$kind>,
            )*)*
            #[arg(skip)]
            pub(super) site: Option<Vec<SiteTable>>,
            /// The TOML file's folder. Relative paths in the file's tables start there.
            #[arg(skip)]
            #[serde(skip)]
            pub(super) folder: PathBuf,
            /// The TOML file's text, which is searched for the line of a faulty expression.
            #[arg(skip)]
            #[serde(skip)]
            pub(super) source: String,
        }

        impl Options {
            /// Fills in the settings that `self` lacks from `file`. Site rules come only from the file.
            pub(super) fn or(self, file: Self) -> Self {
                Self {
                    $($($name: self.$name.or(file.$name),)*)*
                    site: file.site,
                    folder: file.folder,
                    source: file.source,
                }
            }
        }
    };
}

options! {
    "State" {
        /// Read settings and site rules from this TOML file
        #[arg(value_name = "FILE")]
        #[serde(skip)]
        config: PathBuf,

        /// The folder that holds the CA and the cookie jars [default: the platform's data folder]
        #[arg(value_name = "DIR")]
        state_dir: PathBuf,

        /// Where to keep the jars; a URL is redis:// or rediss:// [default: sqlite]
        #[arg(value_name = "sqlite|memory|URL", value_parser = StoreKind::parse)]
        #[serde(deserialize_with = "fields::one")]
        store: StoreKind,

        /// Encrypt stored cookie values with the key in this file
        #[arg(value_name = "FILE")]
        encryption_key_file: PathBuf,

        /// Encrypt stored cookie values with this key. Other users can see flags, so prefer the
        /// variable JARKEEPER_ENCRYPTION_KEY
        #[arg(value_name = "KEY")]
        encryption_key: String,

        /// The cookie jar to work on [default: default]
        #[arg(value_name = "NAME", value_parser = JarName::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar: JarName,
    }
    "Clients" {
        /// The address that the proxy listens on [default: 127.0.0.1:3128]
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        listen: SocketAddr,

        /// Listen on ADDR as a reverse proxy for URL, for clients that cannot use a proxy. Repeatable
        #[arg(value_name = "ADDR=URL", value_parser = ReverseTable::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "super::reverse::many")]
        reverse: Vec<ReverseTable>,

        /// A host name that the reverse listeners accept, such as a Compose service's name. Repeatable
        #[arg(value_name = "HOST", value_parser = HostPattern::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        reverse_host: Vec<HostPattern>,

        /// Accept connections that nftables redirects to this address. Linux only
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        transparent: SocketAddr,

        /// The address of the API and the web page [default: 127.0.0.1:3129]
        #[arg(value_name = "ADDR|off", value_parser = AdminAddress::parse)]
        #[serde(deserialize_with = "fields::one")]
        admin: AdminAddress,

        /// An address that serves /metrics and nothing else, for Prometheus
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        metrics: SocketAddr,

        /// The token for the API and the web page, in place of the one in the state directory. Prefer
        /// the variable JARKEEPER_ADMIN_TOKEN
        #[arg(value_name = "TOKEN")]
        admin_token: String,

        /// How a client's jar is chosen: `auto` by its proxy user name if it sends one, `user` by a
        /// user name that it must send, `ip` by its address [default: auto]
        #[arg(value_name = "auto|user|ip", value_parser = JarBy::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar_by: JarBy,

        /// Require a proxy password, checked against this htpasswd file of bcrypt or Argon2 hashes
        #[arg(value_name = "FILE")]
        users: PathBuf,

        /// Accept clients from this network as well as from loopback; `private` means all private
        /// ranges. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        allow: Vec<Allow>,
    }
    "TLS to clients" {
        /// The certificate of your own CA, in PEM, in place of a generated CA
        #[arg(value_name = "FILE")]
        ca_cert: PathBuf,

        /// The key for --ca-cert, in PEM
        #[arg(value_name = "FILE")]
        ca_key: PathBuf,

        /// Copy the CA's certificate, and never its key, to this file at start-up
        #[arg(value_name = "FILE")]
        publish_ca: PathBuf,

        /// Write the CA's certificate and the system's roots to this file at start-up, for clients
        /// that take one file of roots
        #[arg(value_name = "FILE")]
        publish_bundle: PathBuf,

        /// Your own certificate for TLS on the proxy's port and the admin address, in PEM
        #[arg(value_name = "FILE")]
        tls_cert: PathBuf,

        /// The key for --tls-cert, if it is in another file
        #[arg(value_name = "FILE")]
        tls_key: PathBuf,

        /// The key type of the CA that is generated on first start [default: ecdsa]
        #[arg(value_name = "ecdsa|rsa", value_parser = KeyKind::parse)]
        #[serde(deserialize_with = "fields::one")]
        ca_type: KeyKind,

        /// Limit the generated CA to this domain or network; other hosts are not intercepted. Repeatable
        #[arg(value_name = "DOMAIN|CIDR", value_parser = Subtree::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        ca_domain: Vec<Subtree>,

        /// Make the generated CA and all certificates valid from 1970, for devices whose clock is not set
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        valid_from_1970: bool,

        /// In certificates, list an IP address as a DNS name too, for old mbedTLS clients
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        ip_as_dns_name: bool,

        /// The largest TLS record to send, from 512 to 16384 bytes [default: 16384]
        #[arg(value_name = "BYTES")]
        tls_record_size: usize,

        /// Serve clients that have only TLS 1.0 or 1.1, CBC or RSA key exchange
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        old_tls_clients: bool,
    }
    "Cookies" {
        /// Which cookie specification to follow [default: rfc6265bis]
        #[arg(value_name = "rfc6265bis|rfc6265", value_parser = Profile::parse)]
        #[serde(deserialize_with = "fields::one")]
        profile: Profile,

        /// What to do with third-party cookies, which are those of cross-site requests that are not
        /// top-level [default: allow]
        #[arg(value_name = "allow|block|partition", value_parser = ThirdParty::parse)]
        #[serde(deserialize_with = "fields::one")]
        third_party: ThirdParty,

        /// A Public Suffix List to use in place of the built-in one
        #[arg(value_name = "FILE")]
        suffix_list: PathBuf,

        /// When a client sends cookies of its own: whose cookie wins if the names are equal, or `drop`
        /// to remove the client's [default: jar-wins]
        #[arg(value_name = "jar-wins|client-wins|drop", value_parser = ClientCookies::parse)]
        #[serde(deserialize_with = "fields::one")]
        client_cookies: ClientCookies,

        /// Let Set-Cookie through to the client, as well as storing it
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        pass_set_cookie: bool,

        /// The longest that a cookie may live [default: 400d]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        max_cookie_lifetime: Period,

        /// How many cookies a jar may hold for one domain [default: 180]
        #[arg(value_name = "N")]
        max_cookies_per_domain: NonZeroUsize,

        /// How many cookies a jar may hold [default: 3000]
        #[arg(value_name = "N")]
        max_cookies_per_jar: NonZeroUsize,

        /// Remove a jar's session cookies once it has been unused for this long [default: never]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        session_idle: Period,

        /// Delete a jar once it has been unused for this long [default: never]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar_idle: Period,

        /// Import this cookie file into --jar at start-up; newer values in the jar are kept
        #[arg(value_name = "FILE")]
        import: PathBuf,
    }
    "Origins" {
        /// Connect to IP for HOST, which may be `*` or `*.suffix`. Repeatable
        #[arg(value_name = "HOST=IP", value_parser = ResolveRule::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        resolve: Vec<ResolveRule>,

        /// CA certificates to trust beside the system's roots, in PEM
        #[arg(value_name = "FILE")]
        upstream_ca: PathBuf,

        /// Reach origins through this proxy: http[s]://[USER:PASSWORD@]HOST:PORT, or socks5://
        #[arg(value_name = "URL")]
        upstream_proxy: String,

        /// Reach this host, `*.suffix` or network without --upstream-proxy. Loopback is always reached
        /// directly. Repeatable
        #[arg(value_name = "HOST|CIDR", value_parser = Bypass::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        upstream_bypass: Vec<Bypass>,

        /// Connect only to origins in this network. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        allow_destination: Vec<Allow>,

        /// Never connect to origins in this network. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        deny_destination: Vec<Allow>,

        /// Allow connections to link-local addresses, which are refused by default
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        allow_link_local: bool,

        /// Let clients on other machines reach this machine's loopback addresses through the proxy
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        allow_remote_loopback: bool,

        /// How long DNS, TCP and TLS may take together [default: 10s]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        connect_timeout: Period,

        /// How long an origin may take to start its response [default: 5m]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        response_timeout: Period,
    }
    "Logins" {
        /// The browser for logins that need JavaScript [default: Chromium, Chrome or Edge on the PATH]
        #[arg(value_name = "FILE")]
        browser_path: PathBuf,
    }
    "Limits" {
        /// The most connections that all clients together may have open [default: 16000]
        #[arg(value_name = "N")]
        max_connections: NonZeroUsize,

        /// The most connections that one client address may have open [default: 8000]
        #[arg(value_name = "N")]
        max_connections_per_client: NonZeroUsize,

        /// The most jars named OWNER/NAME that one owner may have [default: 1000]
        #[arg(value_name = "N")]
        max_jars_per_caller: NonZeroUsize,

        /// How much memory to use for caching jars from SQLite or Redis [default: 128MiB]
        #[arg(value_name = "SIZE", value_parser = Size::parse)]
        #[serde(deserialize_with = "fields::one")]
        cache_size: Size,

        /// How long a client may take over its request headers or TLS handshake [default: 1m]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        head_timeout: Period,

        /// How long a client's connection may stay open with no request on it [default: 2m]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        idle_timeout: Period,

        /// How long a response body may make no progress [default: 1h]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        stall_timeout: Period,

        /// How long requests in flight may take to finish after SIGTERM [default: 8s]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        drain_timeout: Period,
    }
    "Tests" {
        /// Keep the last N requests in memory, for `jarkeeper history` [default: 0]
        #[arg(value_name = "N")]
        history: usize,

        /// Once listening, write the addresses and the paths of the CA and the token here, as JSON
        #[arg(value_name = "FILE")]
        ready_file: PathBuf,
    }
    "Logging" {
        /// The format of the log, which goes to stderr [default: text]
        #[arg(value_name = "text|json", value_parser = LogFormat::parse)]
        #[serde(deserialize_with = "fields::one")]
        log_format: LogFormat,

        /// How much to log; `debug` adds a line for each request and each cookie stored [default: info for
        /// serve, else warn]
        #[arg(value_name = "error|warn|info|debug", value_parser = LogLevel::parse)]
        #[serde(deserialize_with = "fields::one")]
        log_level: LogLevel,
    }
}

impl Options {
    pub(crate) fn log_format(&self) -> LogFormat {
        self.log_format.unwrap_or_default()
    }

    /// True if any setting is given that affects how cookies are stored or sent.
    pub(super) fn has_policy(&self) -> bool {
        self.profile.is_some()
            || self.third_party.is_some()
            || self.suffix_list.is_some()
            || self.client_cookies.is_some()
            || self.max_cookie_lifetime.is_some()
            || self.max_cookies_per_domain.is_some()
            || self.max_cookies_per_jar.is_some()
            || self.session_idle.is_some()
            || self.jar_idle.is_some()
            || self.site.is_some()
    }

    /// Returns the given settings that name a file or folder.
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [
            &mut self.state_dir,
            &mut self.encryption_key_file,
            &mut self.users,
            &mut self.ca_cert,
            &mut self.ca_key,
            &mut self.publish_ca,
            &mut self.ready_file,
            &mut self.publish_bundle,
            &mut self.tls_cert,
            &mut self.tls_key,
            &mut self.suffix_list,
            &mut self.upstream_ca,
            &mut self.import,
            &mut self.browser_path,
        ]
        .into_iter()
        .flatten()
    }
}
