//! The DNS server of a captured program.
//!
//! We resolve addresses as we do for our own connections: as outside, but with `--resolve`. Other
//! queries go on to the machine's name servers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use crate::agent::Agent;
use crate::upstream::{Origin, Scheme};

const MAX_MESSAGE_BYTES: usize = 4096;
/// The most addresses in a response. So many fit the 512 bytes that every client accepts.
const MAX_ADDRESSES: usize = 8;
const MAX_QUERIES_AT_ONCE: usize = 256;
const SECONDS_TO_LIVE: u32 = 5;
const NAME_SERVER_TIMEOUT: Duration = Duration::from_secs(2);

/// Responds to the queries that arrive on `socket`, each in a task of its own.
pub(super) async fn serve(socket: UdpSocket, agent: Arc<Agent>) {
    let socket = Arc::new(socket);
    let permits = Arc::new(Semaphore::new(MAX_QUERIES_AT_ONCE));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let mut query = Vec::with_capacity(MAX_MESSAGE_BYTES);
        let Ok((_, client)) = socket.recv_buf_from(&mut query).await else { continue };
        let socket = socket.clone();
        let agent = agent.clone();
        tokio::spawn(async move {
            let _permit = permit;
            if let Some(response) = respond(&query, &agent).await {
                socket.send_to(&response, client).await.ok();
            }
        });
    }
}

/// Returns the response to a query, or `None` if the query is malformed.
async fn respond(query_bytes: &[u8], agent: &Agent) -> Option<Vec<u8>> {
    let query = Packet::parse(query_bytes).ok()?;
    let question = query.questions.first()?;
    let mut response = Packet::new_reply(query.id());
    response.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    response.questions.push(question.clone());
    match question.qtype {
        QTYPE::TYPE(kind @ (TYPE::A | TYPE::AAAA)) => match look_up(&question.qname, agent).await {
            Ok(mut addresses) => {
                addresses.retain(|address| address.is_ipv4() == (kind == TYPE::A));
                for address in addresses.into_iter().take(MAX_ADDRESSES) {
                    response.answers.push(address_record(question.qname.clone(), address));
                }
            }
            // After any other code, a client would not go on to its next search domain.
            Err(_) => *response.rcode_mut() = RCODE::NameError,
        },
        // We give no HTTPS record, because it can offer QUIC, or hide the name that a client asks for.
        QTYPE::TYPE(TYPE::HTTPS) => {}
        _ => match forward(query_bytes).await {
            Some(forwarded) => return Some(forwarded),
            None => *response.rcode_mut() = RCODE::ServerFailure,
        },
    }
    response.build_bytes_vec_compressed().ok()
}

async fn look_up(name: &Name<'_>, agent: &Agent) -> std::io::Result<Vec<IpAddr>> {
    let name = name.to_string().to_lowercase();
    let mut origin = Origin::new(Scheme::Http, name.as_str().into(), 0);
    if let Ok(host) = name.parse() {
        origin.connect_to = agent.policy.get().sites.connect_to_on_any_port(&host);
    }
    agent.upstream.look_up(&origin).await
}

fn address_record(name: Name<'_>, address: IpAddr) -> ResourceRecord<'_> {
    let data = match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    };
    ResourceRecord::new(name, CLASS::IN, SECONDS_TO_LIVE, data)
}

/// Sends a query to the machine's name servers in turn, and returns the first response.
async fn forward(query: &[u8]) -> Option<Vec<u8>> {
    for server in name_servers() {
        match tokio::time::timeout(NAME_SERVER_TIMEOUT, ask(server, query)).await {
            Ok(Ok(response)) => return Some(response),
            _ => tracing::debug!(%server, "no response from a name server"),
        }
    }
    None
}

/// Returns the servers in /etc/resolv.conf, or loopback if it names none, as the C library does.
fn name_servers() -> Vec<IpAddr> {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let mut servers = Vec::new();
    for line in settings.lines() {
        if let Some(rest) = line.trim().strip_prefix("nameserver")
            && let Some(word) = rest.split_whitespace().next()
            && let Ok(address) = word.parse()
        {
            servers.push(address);
        }
    }
    if servers.is_empty() {
        servers.push(Ipv4Addr::LOCALHOST.into());
    }
    servers
}

async fn ask(server: IpAddr, query: &[u8]) -> std::io::Result<Vec<u8>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect((server, 53)).await?;
    socket.send(query).await?;
    let mut response = Vec::with_capacity(MAX_MESSAGE_BYTES);
    socket.recv_buf(&mut response).await?;
    Ok(response)
}
