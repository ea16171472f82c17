//! Puts one question to one resolver.
//!
//! hickory's own transport waits in vain where the C library goes on at once: it does not see ICMP errors, and it
//! discards an error that does not repeat the question, and a truncated answer that ends within a record. It also drops
//! the zone index of a link-local address.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_resolver::proto::op::{DnsRequest, DnsRequestOptions, DnsResponse, Message, Query, ResponseCode};
use hickory_resolver::proto::rr::{DNSClass, Record, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::error::DnsError;

/// A question is sent again after this time, and then after twice as long each time.
const FIRST_RESEND: Duration = Duration::from_millis(350);
/// Some resolvers send more than they are offered.
const MAX_DATAGRAM: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub is_tcp_only: bool,
}

/// What a question asks of DNSSEC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signatures {
    Unwanted,
    /// The resolver is thought to strip them, so it keeps whatever validation it does itself.
    Wanted,
    /// The resolver is asked not to validate, since it would turn a bogus answer into a SERVFAIL that names no cause.
    Needed,
}

/// What has come back for a request.
enum Reply {
    Whole(Box<DnsResponse>),
    /// It is truncated, or cannot be read.
    Partial,
    Error(ResponseCode),
}

/// An answer that says something about the name. The caller limits the time that it takes.
pub async fn ask(resolver: Endpoint, query: &Query, signatures: Signatures) -> Result<DnsResponse, DnsError> {
    let mut options = DnsRequestOptions::default();
    options.edns_set_dnssec_ok = signatures != Signatures::Unwanted;
    let mut request = DnsRequest::from_query(query.clone(), options);
    request.metadata.checking_disabled = signatures == Signatures::Needed;
    let mut reply = send(resolver, &request).await?;
    // That is how a resolver without EDNS answers (RFC 6891 section 7).
    if signatures == Signatures::Unwanted && matches!(reply, Reply::Error(ResponseCode::FormErr | ResponseCode::NotImp))
    {
        request.edns = None;
        reply = send(resolver, &request).await?;
    }
    let cause = match reply {
        Reply::Whole(response) if !is_referral(&response) => return Ok(*response),
        Reply::Whole(_) => "the resolver does not look up names for this host".into(),
        Reply::Partial => "the resolver gave no usable answer".into(),
        Reply::Error(code) => format!("the resolver answered `{code}`"),
    };
    Err(DnsError::Failed(cause.into()))
}

/// The causes are fit for the agent, so they lack the resolver's address.
async fn send(resolver: Endpoint, request: &Message) -> Result<Reply, DnsError> {
    let packet = request.to_vec().map_err(|error| DnsError::Failed(error.to_string().into()))?;
    let unreachable =
        |error: io::Error| DnsError::Failed(format!("the resolver cannot be reached ({})", error.kind()).into());
    if resolver.is_tcp_only {
        return over_tcp(resolver.address, request, &packet).await.map_err(unreachable);
    }
    match over_udp(resolver.address, request, &packet).await.map_err(unreachable)? {
        Reply::Partial => over_tcp(resolver.address, request, &packet)
            .await
            .map_err(|_| DnsError::Failed("the answer was truncated, and TCP failed".into())),
        reply => Ok(reply),
    }
}

/// Each question has a socket of its own, to which the kernel gives a random port.
async fn over_udp(address: SocketAddr, request: &Message, packet: &[u8]) -> io::Result<Reply> {
    let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(address).await?;
    let (mut datagram, mut pause) = (vec![0; MAX_DATAGRAM], FIRST_RESEND);
    loop {
        socket.send(packet).await?;
        let receive = async {
            loop {
                let len = socket.recv(&mut datagram).await?;
                if let Some(reply) = Reply::to(request, &datagram[..len]) {
                    return Ok(reply);
                }
            }
        };
        match timeout(pause, receive).await {
            Ok(reply) => return reply,
            Err(_) => pause *= 2,
        }
    }
}

async fn over_tcp(address: SocketAddr, request: &Message, packet: &[u8]) -> io::Result<Reply> {
    let mut stream = TcpStream::connect(address).await?;
    let len = u16::try_from(packet.len()).map_err(io::Error::other)?;
    stream.write_all(&[&len.to_be_bytes(), packet].concat()).await?;
    let mut answer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut answer).await?;
    Ok(Reply::to(request, &answer).unwrap_or(Reply::Partial))
}

impl Reply {
    /// `None` if the packet answers something else.
    fn to(request: &Message, packet: &[u8]) -> Option<Self> {
        const IS_RESPONSE: u8 = 0x80;
        const IS_TRUNCATED: u8 = 0x02;
        let is_error = |code| !matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
        let &[id_high, id_low, flags, more_flags] = packet.first_chunk()?;
        if u16::from_be_bytes([id_high, id_low]) != request.id || flags & IS_RESPONSE == 0 {
            return None;
        }
        let code = ResponseCode::from_low(more_flags & 0x0f);
        match DnsResponse::from_buffer(packet.into()) {
            _ if is_error(code) => Some(Self::Error(code)),
            _ if flags & IS_TRUNCATED != 0 => Some(Self::Partial),
            // EDNS adds high bits to the code.
            Ok(response) if is_error(response.response_code) => Some(Self::Error(response.response_code)),
            Ok(response) if response.queries != request.queries => None,
            Ok(response) if response.all_sections().all(|record| record.dns_class == DNSClass::IN) => {
                Some(Self::Whole(response.into()))
            }
            _ => Some(Self::Partial),
        }
    }
}

/// Whether an empty answer only points to other servers, or comes from one that neither has the zone nor recurses.
/// RFC 2308 section 2.2 tells that from "no such record".
fn is_referral(response: &Message) -> bool {
    let has = |kind| response.authorities.iter().map(Record::record_type).any(|held| held == kind);
    let is_empty = response.response_code == ResponseCode::NoError && response.answers.is_empty();
    let is_denial = response.authoritative || has(RecordType::SOA);
    is_empty && !is_denial && (has(RecordType::NS) || !response.recursion_available)
}
