//! The kernel's reports of the connections on which it has dropped a request.

use aya::maps::{MapData, PerCpuArray, RingBuf};
use saip_common::maps::{DropBatch, FlowKey};

/// The most that one call takes, so that it ends however fast the ring fills.
const MAX_TAKEN: usize = 1 << 16;

pub struct Drops {
    ring: RingBuf<MapData>,
    unreported: PerCpuArray<MapData, DropBatch>,
    /// Each processor's batch when it was last looked at.
    seen: Vec<DropBatch>,
}

impl Drops {
    pub fn new(ring: RingBuf<MapData>, unreported: PerCpuArray<MapData, DropBatch>) -> Self {
        Self { ring, unreported, seen: Vec::new() }
    }

    /// Those since the last call. One may come twice: from a batch that is filling, and from the ring.
    pub fn take(&mut self) -> Vec<FlowKey> {
        let mut flows = Vec::new();
        if let Ok(batches) = self.unreported.get(&0, 0) {
            let changed =
                batches.iter().enumerate().filter(|(processor, batch)| self.seen.get(*processor) != Some(batch));
            flows.extend(changed.flat_map(|(_, batch)| &batch.flows[..batch.count as usize % DropBatch::LEN]));
            self.seen = batches.to_vec();
        }
        while flows.len() < MAX_TAKEN
            && let Some(record) = self.ring.next()
        {
            flows.extend(DropBatch::read_record(&record));
        }
        flows
    }
}
