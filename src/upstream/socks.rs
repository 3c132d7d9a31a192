//! The client's side of SOCKS5 (RFC 1928 and 1929). The proxy resolves the name.

use socks5_proto::handshake::{self, Method, password};
use socks5_proto::{Address, Command, Reply, Request, Response};

use super::error::UpstreamError;
use super::origin::Origin;
use super::resolve::literal;
use crate::wire::Stream;

/// Turns a connection to the proxy into one to `origin`.
pub(super) async fn connect(
    mut stream: Stream,
    [user, secret]: &[Vec<u8>; 2],
    origin: &Origin,
) -> Result<Stream, UpstreamError> {
    const REFUSED: UpstreamError =
        UpstreamError::Socks("refuses the login. Check the credentials in --upstream-proxy");
    let methods = [Method::NONE].into_iter().chain((!user.is_empty()).then_some(Method::PASSWORD));
    handshake::Request::new(methods.collect()).write_to(&mut stream).await.map_err(broken)?;
    match handshake::Response::read_from(&mut stream).await.map_err(broken)?.method {
        Method::NONE => {}
        Method::PASSWORD => {
            password::Request::new(user.clone(), secret.clone())
                .write_to(&mut stream)
                .await
                .map_err(broken)?;
            if !password::Response::read_from(&mut stream)
                .await
                .is_ok_and(|response| response.status)
            {
                return Err(REFUSED);
            }
        }
        _ => return Err(REFUSED),
    }
    let address = match literal(&origin.host) {
        Some(ip) => Address::SocketAddress((ip, origin.port).into()),
        None => Address::DomainAddress(origin.host.as_bytes().into(), origin.port),
    };
    Request::new(Command::Connect, address).write_to(&mut stream).await.map_err(broken)?;
    // OpenSSH hangs up in place of a refusal.
    match Response::read_from(&mut stream).await.map(|response| response.reply) {
        Ok(Reply::Succeeded) => Ok(stream),
        Ok(Reply::ConnectionNotAllowed) => Err(UpstreamError::Socks(
            "does not allow it. If it can be reached directly, list it in --upstream-bypass",
        )),
        _ => Err(UpstreamError::Socks(
            "could not connect to it. Check the host and the port, as that proxy sees them",
        )),
    }
}

fn broken<E>(_: E) -> UpstreamError {
    UpstreamError::Socks("does not speak SOCKS5. Check the scheme and the port in --upstream-proxy")
}
