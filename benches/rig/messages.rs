//! The headers of the requests and responses that are measured.

/// The token that the origin's `/token` gives out, and that its `/api/private/` asks for.
pub const TOKEN: &str = "9944b09199c62bcf9418ad846dd0e4bbdfc6ee4b";

type Header = (&'static str, &'static str);

/// What a client sends beside Host, Proxy-Authorization and any credentials for the origin.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestHeaders {
    /// Next to nothing, which shows the fixed cost of a request.
    Few,
    /// What python-requests sends from a service that is traced with OpenTelemetry and Sentry.
    Python,
    /// The headers of `Python` and a bearer token, which jarkeeper adds itself under a login rule.
    PythonWithToken,
}

const FEW: [Header; 2] = [("User-Agent", "benchmark"), ("Accept", "*/*")];

const PYTHON: [Header; 10] = [
    ("User-Agent", "python-requests/2.32.3"),
    ("Accept-Encoding", "gzip, deflate"),
    ("Accept", "application/json"),
    ("Connection", "keep-alive"),
    ("Accept-Language", "en-US"),
    ("X-Request-ID", "7f3c9a1e-5b2d-4c6f-8a0e-1d2c3b4a5f6e"),
    ("traceparent", "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"),
    ("tracestate", "shop=00f067aa0ba902b7"),
    ("baggage", "environment=production,release=1.42.0"),
    ("sentry-trace", "4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-1"),
];

/// What Django REST framework adds to a response. nginx has five more headers of its own: Server,
/// Date, Content-Type, Content-Length and Connection.
pub const DJANGO: [Header; 8] = [
    ("Vary", "Accept, Cookie"),
    ("Allow", "GET, POST, HEAD, OPTIONS"),
    ("X-Frame-Options", "DENY"),
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "same-origin"),
    ("Cross-Origin-Opener-Policy", "same-origin"),
    ("X-Request-ID", "7f3c9a1e5b2d4c6f8a0e1d2c3b4a5f6e"),
    ("Cache-Control", "private, no-cache"),
];

impl RequestHeaders {
    pub fn lines(self) -> &'static [Header] {
        match self {
            Self::Few => &FEW,
            Self::Python | Self::PythonWithToken => &PYTHON,
        }
    }
}

/// Returns the origin's ten cookies, each as `name=value`.
pub fn cookies() -> Vec<String> {
    (0..10).map(|number| format!("cookie{number}=0123456789abcdef0123456789abcdef")).collect()
}
