//! The settings of the origin and of the other proxies. Each proxy does as little as it can.

use super::messages::{DJANGO, TOKEN, cookies};
use super::{HOST, Ports};

pub const MITMPROXY: [&str; 5] = [
    // Otherwise it speaks HTTP/2 to a client only if the origin does.
    "connection_strategy=lazy",
    "stickycookie=.*",
    "confdir=mitm",
    "ssl_verify_upstream_trusted_ca=ca.pem",
    "stream_large_bodies=1m",
];

/// Returns the settings of the nginx that is the origin.
///
/// `/` and `/rotate` respond with 1 KiB if the ten cookies came, and with a 403 if they did not.
/// So do the paths under `/api/`, with Django's headers, and `/api/private/` wants the token too.
/// `/set?NAME=VALUE` sets a cookie. `/set` and `/echo` respond with the request's cookies.
pub(super) fn origin(Ports { plain, tls }: Ports) -> String {
    let body = "x".repeat(1024);
    let expected = cookies().join("; ");
    let set: String =
        cookies().iter().map(|pair| format!("add_header Set-Cookie {pair};")).collect();
    let check =
        format!(r#"if ($http_cookie !~ "^{expected}") {{ return 403; }} return 200 {body};"#);
    let mut django = String::from("default_type application/json;");
    for (name, value) in DJANGO {
        django += &format!(r#"add_header {name} "{value}";"#);
    }
    let check_token = format!(r#"if ($http_authorization != "Bearer {TOKEN}") {{ return 401; }}"#);
    nginx_with(
        "origin",
        &format!(
            r#"server {{
            listen 127.0.0.1:{plain} backlog=4096; listen 127.0.0.1:{tls} ssl backlog=4096; root .;
            location = /login {{ {set} return 200 ok; }}
            location = /large {{ sendfile on; }}
            location = /token {{ default_type application/json; return 200 '{{"token": "{TOKEN}"}}'; }}
            location = /api/orders/ {{ {django} {check} }}
            location = /api/private/ {{ {django} {check_token} {check} }}
            location = /page {{ default_type text/html; }}
            location = /set {{ add_header Set-Cookie $args; return 200 "$http_cookie;"; }}
            location = /echo {{ return 200 "$http_cookie;"; }}
            location = /rotate {{ add_header Set-Cookie turn=$request_id; {check} }}
            location / {{ {check} }}
        }}"#
        ),
    )
}

/// Returns a login rule for jarkeeper that gets the origin's token, and sends it with every request.
pub fn token_rule(port: u16) -> String {
    format!(
        r#"[[site]]
        host = "{HOST}:{port}"
        jars = "*"
        [site.login]
        password = "x"
        refused = {{ status = 401 }}
        token.access.to = {{ header = "Authorization", prefix = "Bearer " }}
        [[site.login.step]]
        url = "http://{HOST}:{port}/token"
        json = {{ password = "{{{{password}}}}" }}
        capture.access = {{ json = "token" }}"#
    )
}

/// Returns the settings of nginx as a proxy. It has no CONNECT, so it stands for the origin, with
/// TLS on both sides.
pub(super) fn nginx(Ports { plain, tls }: Ports, origin: Ports) -> String {
    let Ports { plain: origin_plain, tls: origin_tls } = origin;
    let pool = "keepalive 256; keepalive_requests 1000000000;";
    nginx_with(
        "proxy",
        &format!(
            r#"upstream plain {{ server 127.0.0.1:{origin_plain}; {pool} }}
        upstream tls {{ server 127.0.0.1:{origin_tls}; {pool} }}
        proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $host;
        proxy_max_temp_file_size 0; proxy_ssl_protocols TLSv1.3; proxy_ssl_name {HOST};
        proxy_ssl_verify on; proxy_ssl_trusted_certificate ca.pem;
        server {{ listen 127.0.0.1:{plain}; location / {{ proxy_pass http://plain; }} }}
        server {{ listen 127.0.0.1:{tls} ssl http2; location / {{ proxy_pass https://tls; }} }}"#
        ),
    )
}

/// Returns the settings of HAProxy, which stands for the origin as nginx does, and shares its
/// connections as the other proxies do.
pub(super) fn haproxy(Ports { plain, tls }: Ports, origin: Ports) -> String {
    let Ports { plain: origin_plain, tls: origin_tls } = origin;
    format!(
        "global
            nbthread 1
            maxconn 4096
        defaults
            mode http
            http-reuse always
            timeout connect 10s
            timeout client 10m
            timeout server 10m
        listen plain
            bind 127.0.0.1:{plain}
            server origin 127.0.0.1:{origin_plain}
        listen tls
            bind 127.0.0.1:{tls} ssl crt origin.pem alpn h2,http/1.1
            server origin 127.0.0.1:{origin_tls} ssl verify required ca-file ca.pem sni str({HOST})\n"
    )
}

fn nginx_with(name: &str, servers: &str) -> String {
    format!(
        "daemon off; master_process off; pid {name}.pid; events {{ worker_connections 8192; }}
        http {{
            access_log off; keepalive_requests 1000000000; keepalive_timeout 600;
            client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
            ssl_certificate origin.pem; ssl_certificate_key origin.pem; ssl_protocols TLSv1.3;
            {servers}
        }}"
    )
}

pub(super) fn squid(port: u16, dir: &str) -> String {
    format!(
        "http_port 127.0.0.1:{port} ssl-bump generate-host-certificates=on tls-cert={dir}/ca.pem tls-key={dir}/ca-key.pem
        sslcrtd_program /usr/lib/squid/security_file_certgen
        tls_outgoing_options cafile={dir}/ca.pem
        acl first at_step SslBump1
        ssl_bump peek first
        ssl_bump bump all
        http_access allow localhost
        hosts_file {dir}/hosts
        dns_nameservers 127.0.0.1
        visible_hostname benchmark
        cache deny all
        cache_mem 0
        access_log none
        cache_log /dev/null
        pid_filename none
        pinger_enable off
        netdb_filename none
        max_filedescriptors 4096
        "
    )
}
