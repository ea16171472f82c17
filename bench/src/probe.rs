//! Finds a wrong address or certificate before any load is sent.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use mio::{Events, Poll, Token};

use crate::connection::Connection;
use crate::plan::Load;
use crate::sources;
use crate::target::Target;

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
    let (mut poll, mut events, mut answers) = (Poll::new()?, Events::with_capacity(1), Vec::new());
    let failed = || format!("no answer from {}", target.address);
    let source = load.source.map(|network| sources::nth(network, 0));
    let mut connection = Connection::open(target, source, poll.registry(), Token(0)).with_context(failed)?;
    connection.queue(request);
    let deadline = Instant::now() + load.timeout.max(Duration::from_secs(10));
    while Instant::now() < deadline {
        poll.poll(&mut events, Some(Duration::from_millis(5)))?;
        let result = connection.receive(&mut [0; 4096], true, &mut answers).and_then(|()| connection.flush());
        if !answers.is_empty() {
            return Ok(());
        }
        result.with_context(failed)?;
    }
    bail!(failed())
}
