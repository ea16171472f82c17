//! Judges a packet by where it comes from.

use aya_ebpf::maps::lpm_trie::Key;
use saip_common::maps::{Address, FlowKey, PortAndAddress, Settings, Switches};

use super::connections::{Obstacle, obstacle, report};
use super::maps::{BLOCKED_NETS, DOORS, SPARED_NETS, TRUSTED, count};
use super::rules::is_ahead;
use super::segment::{Hook, Segment};

const ADDRESS_BITS: u32 = size_of::<Address>() as u32 * 8;

/// A blocked network loses every packet. A client that is banned or over a rate loses only its attempts to connect,
/// so that a connection that it has had for long is not cut.
#[inline(always)]
pub fn is_unwelcome<H: Hook>(segment: &Segment, switches: &Switches, settings: &Settings) -> bool {
    let flow = &segment.flow;
    let is_blocked = switches.has_blocked_networks != 0
        && BLOCKED_NETS.get(Key::new(ADDRESS_BITS, flow.remote)).is_some_and(|until| is_ahead(*until));
    let obstacle = if is_blocked || !segment.is_connecting { None } else { obstacle(flow.remote, settings) };
    // A ban is long, so a client that believes itself connected is better off with the daemon's reset.
    let obstacle = obstacle.filter(|obstacle| segment.opens || *obstacle != Obstacle::Ban);
    if !is_blocked && obstacle.is_none() {
        return false;
    }
    if DOORS.get_ptr(door(flow)).is_none() || is_trusted(flow) || is_spared(flow, switches) {
        return false;
    }
    count::<H>(|counters| match obstacle {
        None => counters.blocked_packets += 1,
        Some(Obstacle::Ban) => counters.shut_out_packets += 1,
        Some(_) => counters.limited_packets += 1,
    });
    if let Some(obstacle) = obstacle {
        report(obstacle, flow.remote);
    }
    true
}

#[inline(always)]
pub fn is_trusted(flow: &FlowKey) -> bool {
    let peer = PortAndAddress { port: flow.local_port.into(), address: flow.remote };
    TRUSTED.get(Key::new(size_of::<PortAndAddress>() as u32 * 8, peer)).is_some()
}

#[inline(always)]
pub fn is_spared(flow: &FlowKey, switches: &Switches) -> bool {
    switches.has_spared_networks != 0 && SPARED_NETS.get(Key::new(ADDRESS_BITS, flow.remote)).is_some()
}

/// Notes that the flow's local address and port are ours.
#[inline(always)]
pub fn learn_door(flow: &FlowKey) {
    if DOORS.get_ptr(door(flow)).is_none() {
        // Should this fail, the daemon refuses the connection.
        let _ = DOORS.insert(door(flow), 1, 0);
    }
}

#[inline(always)]
fn door(flow: &FlowKey) -> PortAndAddress {
    PortAndAddress { port: flow.local_port.into(), address: flow.local }
}
