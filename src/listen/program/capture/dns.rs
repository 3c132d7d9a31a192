//! The program's DNS. Addresses are looked up as we look them up ourselves, and so as outside, but
//! with `--resolve`. Other questions go to the machine's name servers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use crate::agent::Agent;
use crate::upstream::{Origin, Scheme};

const MAX_MESSAGE: usize = 4096;
/// So many fit the 512 bytes that every client takes.
const MAX_ADDRESSES: usize = 8;
const MAX_AT_ONCE: usize = 256;
const SECONDS_TO_LIVE: u32 = 5;
const SERVER_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn serve(socket: UdpSocket, agent: Arc<Agent>) -> Option<()> {
    let socket = Arc::new(socket);
    let permits = Arc::new(Semaphore::new(MAX_AT_ONCE));
    loop {
        let permit = permits.clone().acquire_owned().await.ok()?;
        let mut query = Vec::with_capacity(MAX_MESSAGE);
        let Ok((_, asker)) = socket.recv_buf_from(&mut query).await else { continue };
        let socket = socket.clone();
        let agent = agent.clone();
        tokio::spawn(async move {
            let _permit = permit;
            socket.send_to(&answer(&query, &agent).await?, asker).await.ok()
        });
    }
}

async fn answer(bytes: &[u8], agent: &Agent) -> Option<Vec<u8>> {
    let query = Packet::parse(bytes).ok()?;
    let question = query.questions.first()?;
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    reply.questions.push(question.clone());
    let name = question.qname.to_string().to_lowercase();
    let mut origin = Origin::new(Scheme::Http, name.as_str().into(), 0);
    if let Ok(host) = name.parse() {
        origin.connect_to = agent.policy.get().sites.connect_to_on_any_port(&host);
    }
    match question.qtype {
        QTYPE::TYPE(kind @ (TYPE::A | TYPE::AAAA)) => match agent.upstream.look_up(&origin).await {
            Ok(addresses) => {
                let data = addresses
                    .into_iter()
                    .filter(|address| address.is_ipv4() == (kind == TYPE::A))
                    .map(|address| match address {
                        IpAddr::V4(address) => RData::A(address.into()),
                        IpAddr::V6(address) => RData::AAAA(address.into()),
                    });
                let record = |data| {
                    ResourceRecord::new(question.qname.clone(), CLASS::IN, SECONDS_TO_LIVE, data)
                };
                reply.answers.extend(data.take(MAX_ADDRESSES).map(record));
            }
            // After any other code, a client would not go on to its next search domain.
            Err(_) => *reply.rcode_mut() = RCODE::NameError,
        },
        // Such a record offers QUIC, or hides the name that a client asks for.
        QTYPE::TYPE(TYPE::HTTPS) => {}
        _ => match forward(bytes).await {
            Some(theirs) => return Some(theirs),
            None => *reply.rcode_mut() = RCODE::ServerFailure,
        },
    }
    reply.build_bytes_vec_compressed().ok()
}

async fn forward(query: &[u8]) -> Option<Vec<u8>> {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let named = settings.lines().filter_map(|line| {
        line.trim().strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok()
    });
    let mut servers: Vec<IpAddr> = named.collect();
    servers.extend(servers.is_empty().then_some(IpAddr::from(Ipv4Addr::LOCALHOST)));
    for server in servers {
        if let Ok(Ok(answer)) = tokio::time::timeout(SERVER_PATIENCE, ask(server, query)).await {
            return Some(answer);
        }
    }
    None
}

async fn ask(server: IpAddr, query: &[u8]) -> std::io::Result<Vec<u8>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect((server, 53)).await?;
    socket.send(query).await?;
    let mut answer = Vec::with_capacity(MAX_MESSAGE);
    socket.recv_buf(&mut answer).await?;
    Ok(answer)
}
