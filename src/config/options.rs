//! Every setting, declared once. `name` is the TOML key, `--name` the flag and `JARKEEPER_NAME`
//! the variable.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;

use super::fields;
use super::reverse::ReverseTable;
use super::site::SiteTable;
use super::values::{Admin, Allow, LogFormat, LogLevel, Period, Size, StoreKind, Value};
use crate::access::JarBy;
use crate::cookie::{Profile, ThirdParty};
use crate::rules::ClientCookies;
use crate::store::JarName;
use crate::tls::{KeyKind, Subtree};
use crate::upstream::{Bypass, HostPattern, ResolveRule};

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
            /// The TOML file's, where the paths in its tables start.
            #[arg(skip)]
            #[serde(skip)]
            pub(super) folder: PathBuf,
            /// The TOML file's text, in which a faulty expression's line is found.
            #[arg(skip)]
            #[serde(skip)]
            pub(super) source: String,
        }

        impl Options {
            pub(super) fn or(self, next: Self) -> Self {
                Self { $($($name: self.$name.or(next.$name),)*)* site: next.site, folder: next.folder, source: next.source }
            }
        }
    };
}

options! {
    "State" {
        /// TOML settings
        #[arg(value_name = "FILE")]
        #[serde(skip)]
        config: PathBuf,

        /// Where the CA and the jars are kept [default: the platform's data folder]
        #[arg(value_name = "DIR")]
        state_dir: PathBuf,

        /// Where jars are kept; a URL is redis:// or rediss:// [default: sqlite]
        #[arg(value_name = "sqlite|memory|URL", value_parser = StoreKind::parse)]
        #[serde(deserialize_with = "fields::one")]
        store: StoreKind,

        /// Encrypt stored cookie values with the key in this file
        #[arg(value_name = "FILE")]
        encryption_key_file: PathBuf,

        /// The key itself; give it as JARKEEPER_ENCRYPTION_KEY, since others can see flags
        #[arg(value_name = "KEY")]
        encryption_key: String,

        /// The jar that a command works on [default: default]
        #[arg(value_name = "NAME", value_parser = JarName::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar: JarName,
    }
    "Clients" {
        /// The proxy's address [default: 127.0.0.1:3128]
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        listen: SocketAddr,

        /// A listener that stands for one origin, for clients that cannot use a proxy. Repeatable
        #[arg(value_name = "ADDR=URL", value_parser = ReverseTable::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "super::reverse::many")]
        reverse: Vec<ReverseTable>,

        /// A name that clients call the reverse listeners by, such as a Compose service's. Repeatable
        #[arg(value_name = "HOST", value_parser = HostPattern::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        reverse_host: Vec<HostPattern>,

        /// A listener for connections that nftables redirects to it, on Linux
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        transparent: SocketAddr,

        /// The address of the API and the web page [default: 127.0.0.1:3129]
        #[arg(value_name = "ADDR|off", value_parser = Admin::parse)]
        #[serde(deserialize_with = "fields::one")]
        admin: Admin,

        /// An address that serves /metrics and nothing else, for Prometheus
        #[arg(value_name = "ADDR", value_parser = SocketAddr::parse)]
        #[serde(deserialize_with = "fields::one")]
        metrics: SocketAddr,

        /// In place of the token in the state directory; give it as JARKEEPER_ADMIN_TOKEN
        #[arg(value_name = "TOKEN")]
        admin_token: String,

        /// What names a client's jar: its proxy user name if it has one, that name on demand, or
        /// its address [default: auto]
        #[arg(value_name = "auto|user|ip", value_parser = JarBy::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar_by: JarBy,

        /// An htpasswd file with bcrypt or Argon2 hashes; makes a password required
        #[arg(value_name = "FILE")]
        users: PathBuf,

        /// Admit this network beside loopback; `private` names the private ranges. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        allow: Vec<Allow>,
    }
    "TLS to clients" {
        /// Your own CA's certificate, in PEM
        #[arg(value_name = "FILE")]
        ca_cert: PathBuf,

        /// Your own CA's key, in PEM
        #[arg(value_name = "FILE")]
        ca_key: PathBuf,

        /// Copy the CA's certificate, and never its key, to this file at start-up
        #[arg(value_name = "FILE")]
        publish_ca: PathBuf,

        /// Likewise, with the system's roots after it, for clients that take one file of roots
        #[arg(value_name = "FILE")]
        publish_bundle: PathBuf,

        /// Your own certificate for TLS on the proxy's port and the admin address, in PEM
        #[arg(value_name = "FILE")]
        tls_cert: PathBuf,

        /// Its key, if that is in another file
        #[arg(value_name = "FILE")]
        tls_key: PathBuf,

        /// The key of the CA that is made on first start [default: ecdsa]
        #[arg(value_name = "ecdsa|rsa", value_parser = KeyKind::parse)]
        #[serde(deserialize_with = "fields::one")]
        ca_type: KeyKind,

        /// Limit that CA to this domain or network; other hosts are not intercepted. Repeatable
        #[arg(value_name = "DOMAIN|CIDR", value_parser = Subtree::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        ca_domain: Vec<Subtree>,

        /// Make that CA and all certificates valid from 1970, for devices whose clock is not set
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        valid_from_1970: bool,

        /// List an IP address as a DNS name too, for old mbedTLS
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        ip_as_dns_name: bool,

        /// The most data in a TLS record, from 512 [default: 16384]
        #[arg(value_name = "BYTES")]
        tls_record_size: usize,

        /// Serve clients that have only TLS 1.0 or 1.1, CBC or RSA key exchange
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        old_tls_clients: bool,
    }
    "Cookies" {
        /// Which specification to follow [default: rfc6265bis]
        #[arg(value_name = "rfc6265bis|rfc6265", value_parser = Profile::parse)]
        #[serde(deserialize_with = "fields::one")]
        profile: Profile,

        /// For cross-site requests that are not top-level [default: allow]
        #[arg(value_name = "allow|block|partition", value_parser = ThirdParty::parse)]
        #[serde(deserialize_with = "fields::one")]
        third_party: ThirdParty,

        /// A Public Suffix List to use in place of the built-in one
        #[arg(value_name = "FILE")]
        suffix_list: PathBuf,

        /// What becomes of a client's own Cookie header [default: jar-wins]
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

        /// How many cookies may share a domain [default: 180]
        #[arg(value_name = "N")]
        max_cookies_per_domain: NonZeroUsize,

        /// How many cookies a jar may hold [default: 3000]
        #[arg(value_name = "N")]
        max_cookies_per_jar: NonZeroUsize,

        /// End a jar's session once it has been unused for this long [default: never]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        session_idle: Period,

        /// Delete a jar once it has been unused for this long [default: never]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        jar_idle: Period,

        /// A cookie file that seeds --jar at start-up; the jar's newer values stay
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

        /// Reach this host, `*.suffix` or network directly, as loopback is. Repeatable
        #[arg(value_name = "HOST|CIDR", value_parser = Bypass::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        upstream_bypass: Vec<Bypass>,

        /// Connect to this network and no others. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        allow_destination: Vec<Allow>,

        /// Never connect to this network. Repeatable
        #[arg(value_name = "CIDR", value_parser = Allow::parse, value_delimiter = ',')]
        #[serde(deserialize_with = "fields::many")]
        deny_destination: Vec<Allow>,

        /// Connect to link-local addresses too
        #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new())]
        #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        allow_link_local: bool,

        /// Let clients that are not on this machine's loopback reach it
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
        /// Connections from all clients [default: 16000]
        #[arg(value_name = "N")]
        max_connections: NonZeroUsize,

        /// Connections from one address [default: 8000]
        #[arg(value_name = "N")]
        max_connections_per_client: NonZeroUsize,

        /// Jars inside one caller's own [default: 1000]
        #[arg(value_name = "N")]
        max_jars_per_caller: NonZeroUsize,

        /// The memory for copies of jars from SQLite or Redis [default: 128MiB]
        #[arg(value_name = "SIZE", value_parser = Size::parse)]
        #[serde(deserialize_with = "fields::one")]
        cache_size: Size,

        /// For a client's request head or TLS handshake [default: 1m]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        head_timeout: Period,

        /// For a client's connection with no request on it [default: 2m]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        idle_timeout: Period,

        /// For a response's body that does not move [default: 1h]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        stall_timeout: Period,

        /// For the requests in flight after SIGTERM [default: 8s]
        #[arg(value_name = "TIME", value_parser = Period::parse)]
        #[serde(deserialize_with = "fields::one")]
        drain_timeout: Period,
    }
    "Tests" {
        /// Keep the last N exchanges in memory, for `jarkeeper history` [default: 0]
        #[arg(value_name = "N")]
        history: usize,

        /// Once listening, write the addresses and the paths of the CA and the token here, as JSON
        #[arg(value_name = "FILE")]
        ready_file: PathBuf,
    }
    "Logging" {
        /// The form of the log, on stderr [default: text]
        #[arg(value_name = "text|json", value_parser = LogFormat::parse)]
        #[serde(deserialize_with = "fields::one")]
        log_format: LogFormat,

        /// `debug` adds a line for each request and each cookie stored [default: info for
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

    /// Whether any setting bears on what becomes of a cookie.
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

    /// The settings that name a file or folder.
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
