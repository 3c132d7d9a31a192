//! The client's side of SOCKS5 (RFC 1928 and 1929). The proxy resolves the name.

use std::io;

use tokio::io::AsyncReadExt;

use super::error::UpstreamError;
use super::origin::Origin;
use super::resolve::literal;
use crate::wire::Stream;
use crate::wire::socks::{self, Address, Message};

const REFUSES_LOGIN: &str = "refuses the login. Check the credentials in --upstream-proxy";
const IS_NOT_SOCKS: &str =
    "does not speak SOCKS5. Check the scheme and the port in --upstream-proxy";
const FORBIDS: &str =
    "does not allow it. If it can be reached directly, list it in --upstream-bypass";
const CANNOT_CONNECT: &str =
    "could not connect to it. Check the host and the port, as that proxy sees them";

/// The credentials for a SOCKS5 proxy. With an empty user name, we offer no login.
pub(super) struct SocksLogin {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

/// Turns a connection to the proxy into one to `origin`.
pub(super) async fn connect(
    mut stream: Stream,
    SocksLogin { user, password }: &SocksLogin,
    origin: &Origin,
) -> Result<Stream, UpstreamError> {
    let is_admitted = match agree_on_method(&mut stream, user).await {
        Ok(socks::NO_LOGIN) => true,
        Ok(socks::PASSWORD_LOGIN) => {
            matches!(log_in(&mut stream, user, password).await, Ok(socks::SUCCEEDED))
        }
        Ok(_) => false,
        Err(_) => return Err(UpstreamError::Socks(IS_NOT_SOCKS)),
    };
    if !is_admitted {
        return Err(UpstreamError::Socks(REFUSES_LOGIN));
    }
    match ask_to_connect(&mut stream, origin).await {
        Ok(socks::SUCCEEDED) => Ok(stream),
        Ok(socks::NOT_ALLOWED) => Err(UpstreamError::Socks(FORBIDS)),
        // OpenSSH hangs up in place of a refusal.
        Ok(_) | Err(_) => Err(UpstreamError::Socks(CANNOT_CONNECT)),
    }
}

/// Offers our ways to authenticate, and returns the one that the proxy chooses.
async fn agree_on_method(stream: &mut Stream, user: &[u8]) -> io::Result<u8> {
    let mut methods = vec![socks::NO_LOGIN];
    if !user.is_empty() {
        methods.push(socks::PASSWORD_LOGIN);
    }
    socks::send(stream, &[vec![socks::VERSION], socks::field(&methods)?].concat()).await?;
    socks::expect_version(stream, socks::VERSION).await?;
    stream.read_u8().await
}

/// Sends the user name and password, and returns the proxy's reply code.
async fn log_in(stream: &mut Stream, user: &[u8], password: &[u8]) -> io::Result<u8> {
    let login = [vec![socks::LOGIN_VERSION], socks::field(user)?, socks::field(password)?];
    socks::send(stream, &login.concat()).await?;
    socks::expect_version(stream, socks::LOGIN_VERSION).await?;
    stream.read_u8().await
}

/// Asks the proxy to connect to `origin`, and returns its reply code.
async fn ask_to_connect(stream: &mut Stream, origin: &Origin) -> io::Result<u8> {
    let address = match literal(&origin.host) {
        Some(ip) => Address::Ip(ip),
        None => Address::Name(origin.host.as_bytes().into()),
    };
    let request = Message { code: socks::CONNECT, address, port: origin.port };
    socks::send(stream, &request.to_bytes()?).await?;
    Ok(Message::read(stream).await?.code)
}
