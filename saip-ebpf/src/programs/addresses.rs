//! Judges a packet by where it comes from.

use aya_ebpf::maps::lpm_trie::Key;
use saip_common::maps::{Address, FlowKey, PortAndAddress, Switches, client_network};

use super::maps::{BLOCKED_NETS, DOORS, SHUT_OUT, SPARED_NETS, TRUSTED, count};
use super::rules::is_ahead;
use super::segment::{Hook, Segment};

const ADDRESS_BITS: u32 = size_of::<Address>() as u32 * 8;

/// A blocked network loses every packet. A client that is shut out loses only its SYNs, so that a
/// connection that it has had for long is not cut.
#[inline(always)]
pub fn is_unwelcome<H: Hook>(segment: &Segment, switches: &Switches) -> bool {
    let flow = &segment.flow;
    let is_blocked = switches.has_blocked_networks != 0
        && BLOCKED_NETS.get(Key::new(ADDRESS_BITS, flow.remote)).is_some_and(|until| is_ahead(*until));
    let is_shut_out =
        || SHUT_OUT.get(Key::new(ADDRESS_BITS, client_network(flow.remote))).is_some_and(|until| is_ahead(*until));
    if !(is_blocked || segment.opens && is_shut_out()) {
        return false;
    }
    if DOORS.get_ptr(door(flow)).is_none() || is_trusted(flow) || is_spared(flow, switches) {
        return false;
    }
    count::<H>(|counters| if is_blocked { counters.blocked_packets += 1 } else { counters.shut_out_packets += 1 });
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
