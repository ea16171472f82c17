//! Finds a wrong address or certificate before any load is sent.

use std::io;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use mio::{Events, Poll, Token};

use crate::connection::Connection;
use crate::plan::Load;
use crate::sources;
use crate::target::Target;

/// A short time-out is meant for the load, and would make a slow server look like an absent one here.
const LEAST_WAIT: Duration = Duration::from_secs(10);

pub fn check_source(network: IpNet, target: &Target) -> Result<()> {
    let first = sources::nth(network, 0);
    ensure!(
        first.is_ipv4() == target.address.is_ipv4(),
        "{first} and {} differ in their version of IP",
        target.address
    );
    // An IPv6 address can be bound whether or not it is local.
    if first.is_ipv4() {
        UdpSocket::bind((first, 0)).with_context(|| format!("{first} is not an address of this host"))?;
    }
    Ok(())
}

/// Sends one request and waits for its answer, so that a wrong address or certificate is an error.
pub fn probe(target: &Target, load: &Load, request: &[u8]) -> Result<()> {
    ask(target, load, request).with_context(|| format!("no answer from {}", target.address))
}

fn ask(target: &Target, load: &Load, request: &[u8]) -> Result<()> {
    let (mut poll, mut events, mut answers) = (Poll::new()?, Events::with_capacity(1), Vec::new());
    let source = load.source.map(|network| sources::nth(network, 0));
    let mut connection = Connection::open(target, source, poll.registry(), Token(0))?;
    connection.queue(request);
    let (start, wait) = (Instant::now(), load.timeout.max(LEAST_WAIT));
    while start.elapsed() < wait {
        poll.poll(&mut events, Some(Duration::from_millis(5)))?;
        let result = connection.receive(&mut [0; 4096], true, &mut answers).and_then(|()| connection.flush());
        if !answers.is_empty() {
            return Ok(());
        }
        result.map_err(with_remedy)?;
    }
    let missing = if !connection.is_connected() {
        "it did not accept the connection"
    } else if connection.is_handshaking() {
        "it accepted the connection, but did not finish the TLS handshake"
    } else {
        "it accepted the connection, but did not answer the request"
    };
    Err(anyhow!("{missing} within {}", humantime::format_duration(wait)))
}

fn with_remedy(error: io::Error) -> anyhow::Error {
    let remedy = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            "its certificate is not trusted for this name; if you made it yourself, give it or its authority in --ca-file"
        }
        Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => {
            "it does not speak TLS; try http://"
        }
        _ => return error.into(),
    };
    anyhow::Error::new(error).context(remedy)
}
