//! The kernel's part of `saip-edge status --json`.

use saip_common::maps::HookCounters;
use serde::{Deserialize, Serialize};

use super::XdpHook;

#[derive(Debug, Serialize, Deserialize)]
pub struct KernelStatus {
    pub socket_filter: Dropped,
    pub xdp: Dropped,
    pub interfaces: Vec<XdpHook>,
    /// The patterns in the BLOCK map, and those for which it has no room.
    pub subjects: usize,
    pub subjects_left_out: usize,
    /// Why the programs have been switched off.
    pub fault: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Dropped {
    pub dropped_requests: u64,
    /// With the copies that TCP sends again.
    pub dropped_segments: u64,
    /// From networks that the operator has blocked.
    pub blocked_packets: u64,
    /// SYNs from clients that are shut out.
    pub shut_out_packets: u64,
    /// Attempts to connect from clients that are slowed, or over `kernel.new_connections`.
    #[serde(default)]
    pub limited_packets: u64,
}

impl KernelStatus {
    /// The requests and the packets that both hooks have dropped.
    pub fn drops(&self) -> (u64, u64) {
        let (xdp, filter) = (&self.xdp, &self.socket_filter);
        (xdp.dropped_requests + filter.dropped_requests, xdp.packets() + filter.packets())
    }
}

impl Dropped {
    /// Those that were dropped for their address.
    pub fn packets(&self) -> u64 {
        self.blocked_packets + self.shut_out_packets + self.limited_packets
    }

    pub(super) fn total(by_processor: &[HookCounters]) -> Self {
        let sum = |counter: fn(&HookCounters) -> u64| by_processor.iter().map(counter).sum();
        Self {
            dropped_requests: sum(|counters| counters.requests),
            dropped_segments: sum(|counters| counters.segments),
            blocked_packets: sum(|counters| counters.blocked_packets),
            shut_out_packets: sum(|counters| counters.shut_out_packets),
            limited_packets: sum(|counters| counters.limited_packets),
        }
    }
}
