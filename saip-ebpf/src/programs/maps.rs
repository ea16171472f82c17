//! The maps. The daemon sets the size of those that have only one entry here and are not arrays.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, ProgramArray, RingBuf};
use saip_common::maps::{
    Address, BlockEntry, DropBatch, Flow, FlowKey, HookCounters, PortAndAddress, Settings, Switches, ThrottleEntry,
};
use saip_common::scan::Scanner;
use saip_common::subject::SubjectKey;

use super::recent::Recent;
use super::segment::Hook;

/// Holds `saip_filter`.
#[map]
pub static FILTER: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);

#[map]
pub static SWITCHES: Array<Switches> = Array::with_max_entries(1, 0);

#[map]
pub static BLOCK: HashMap<SubjectKey, BlockEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static THROTTLE: HashMap<SubjectKey, ThrottleEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Only the socket filter and the daemon add flows, so XDP never acts on a connection that is not ours.
#[map]
pub static FLOWS: LruHashMap<FlowKey, Flow> = LruHashMap::with_max_entries(1, 0);

/// The local addresses at which a listener of ours has seen a SYN. By the port alone, XDP would also
/// drop what is meant for another program's address, or is routed through this host.
#[map]
pub static DOORS: LruHashMap<PortAndAddress, u8> = LruHashMap::with_max_entries(4096, 0);

#[map]
pub static TRUSTED: LpmTrie<PortAndAddress, u8> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

/// With the time until which each is.
#[map]
pub static BLOCKED_NETS: LpmTrie<Address, u64> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The networks that are never dropped. The value is not read: a late removal only drops less.
#[map]
pub static SPARED_NETS: LpmTrie<Address, u64> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

/// With the time until which each is.
#[map]
pub static SHUT_OUT: HashMap<Address, u64> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static DROPS: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

#[map]
pub static UNREPORTED: PerCpuArray<DropBatch> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static RECENT: PerCpuArray<Recent> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static SCANNER: PerCpuArray<Scanner> = PerCpuArray::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<HookCounters> = PerCpuArray::with_max_entries(2, 0);

#[inline(always)]
pub fn count<H: Hook>(add: impl FnOnce(&mut HookCounters)) {
    if let Some(counters) = COUNTERS.get_ptr_mut(H::COUNTERS) {
        // SAFETY: the value is this processor's own.
        add(unsafe { &mut *counters });
    }
}
