//! The token buckets for new connections.
//!
//! Any attempt to connect is held to them. Only data that reaches a connection's own socket uses them up, since that
//! socket exists only once the handshake is complete, which a forged source cannot bring about.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use saip_common::connections::{BucketKey, ConnectionRate, ShutOutEntry};
use saip_common::maps::{Address, Settings, client_network};

use super::maps::{CONNECTIONS, LIMITED, SHUT_OUT, entry};

/// Why a client may not connect now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Ban,
    Slowed,
    ClientRate,
    NetworkRate,
}

#[inline(always)]
pub fn obstacle(remote: Address, settings: &Settings) -> Option<Obstacle> {
    if let Some(order) = shut_out(remote) {
        if order.rate.interval == 0 {
            return Some(Obstacle::Ban);
        }
        if !order.rate.has_token(order.paid_until, now()) {
            return Some(Obstacle::Slowed);
        }
    }
    let is_empty = |key, rate: ConnectionRate| {
        // SAFETY: the entry is only read, and any value is valid.
        unsafe { CONNECTIONS.get(key) }.is_some_and(|paid_until| !rate.has_token(*paid_until, now()))
    };
    if settings.client_connections.interval == 0 {
        None
    } else if is_empty(BucketKey::client(remote), settings.client_connections) {
        Some(Obstacle::ClientRate)
    } else {
        is_empty(BucketKey::network(remote), settings.network_connections).then_some(Obstacle::NetworkRate)
    }
}

/// Lets the daemon show whose bucket is empty.
#[inline(always)]
pub fn report(obstacle: Obstacle, remote: Address) {
    let key = match obstacle {
        Obstacle::Ban | Obstacle::Slowed => return,
        Obstacle::ClientRate => BucketKey::client(remote),
        Obstacle::NetworkRate => BucketKey::network(remote),
    };
    if LIMITED.get_ptr(key).is_none() {
        // If it is full, the daemon has enough to show.
        let _ = LIMITED.insert(key, 1, 0);
    }
}

/// Processors that race for a bucket lose a charge, and the daemon's own buckets make up for that.
#[inline(always)]
pub fn count_connection(remote: Address, settings: &Settings) {
    if let Some(order) = shut_out(remote) {
        order.paid_until = order.rate.charge(order.paid_until, now());
    }
    if settings.client_connections.interval != 0 {
        charge(BucketKey::client(remote), settings.client_connections);
        charge(BucketKey::network(remote), settings.network_connections);
    }
}

#[inline(always)]
fn charge(key: BucketKey, rate: ConnectionRate) {
    match CONNECTIONS.get_ptr_mut(key) {
        // SAFETY: a map value outlives the program's run, and is an integer.
        Some(paid_until) => unsafe { *paid_until = rate.charge(*paid_until, now()) },
        None => drop(CONNECTIONS.insert(key, rate.charge(0, now()), 0)),
    }
}

#[inline(always)]
fn shut_out<'a>(remote: Address) -> Option<&'a mut ShutOutEntry> {
    // SAFETY: a map value outlives the program's run, and is made of integers.
    Some(unsafe { &mut *entry(&SHUT_OUT, client_network(remote))? }).filter(|order| order.until > now())
}

#[inline(always)]
fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}
