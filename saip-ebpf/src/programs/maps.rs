//! The maps. The daemon sets the size of those that have only one entry here and are not arrays.
//!
//! A hash takes 16 bytes for each entry that it has room for, and a trie only what it holds. So a map that is
//! mostly empty is a trie, even where its keys are never prefixes.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::helpers::generated::bpf_map_lookup_elem;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, ProgramArray, RingBuf};
use saip_common::connections::{BucketKey, ShutOutEntry};
use saip_common::maps::{
    Address, BlockEntry, DropBatch, Flow, FlowKey, HookCounters, PortAndAddress, Settings, Switches, ThrottleEntry,
    TrieData,
};
use saip_common::scan::Scanner;
use saip_common::subject::SubjectKey;

use super::recent::Recent;
use super::segment::{Hook, Segment};

/// Holds `saip_filter`.
#[map]
pub static FILTER: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);

#[map]
pub static SWITCHES: Array<Switches> = Array::with_max_entries(1, 0);

#[map]
pub static BLOCK: HashMap<SubjectKey, BlockEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The entries that BLOCK has no room for.
#[map]
pub static MORE_BLOCKS: LpmTrie<TrieData, BlockEntry> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static THROTTLE: LpmTrie<TrieData, ThrottleEntry> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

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

#[map]
pub static SHUT_OUT: LpmTrie<TrieData, ShutOutEntry> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The buckets for new connections. One that is pushed out is full again, and a flood's is never the oldest.
#[map]
pub static CONNECTIONS: LruHashMap<BucketKey, u64> = LruHashMap::with_max_entries(1, 0);

/// The buckets that a packet has been dropped for, since the daemon last emptied this map.
#[map]
pub static LIMITED: HashMap<BucketKey, u8> = HashMap::with_max_entries(256, BPF_F_NO_PREALLOC);

#[map]
pub static DROPS: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

#[map]
pub static UNREPORTED: PerCpuArray<DropBatch> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static RECENT: PerCpuArray<Recent> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static SCANNER: PerCpuArray<Scanner> = PerCpuArray::with_max_entries(1, 0);

/// The segment that XDP is looking at.
#[map]
pub static SEGMENT: PerCpuArray<Segment> = PerCpuArray::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<HookCounters> = PerCpuArray::with_max_entries(2, 0);

#[inline(always)]
pub fn count<H: Hook>(add: impl FnOnce(&mut HookCounters)) {
    if let Some(counters) = COUNTERS.get_ptr_mut(H::COUNTERS) {
        // SAFETY: the value is this processor's own.
        add(unsafe { &mut *counters });
    }
}

/// The entry with exactly this key. aya gives a trie's values only to be read.
#[inline(always)]
pub fn entry<V>(trie: &LpmTrie<TrieData, V>, data: TrieData) -> Option<*mut V> {
    let key = [size_of::<TrieData>() as u32 * 8, data[0], data[1], data[2], data[3]];
    // SAFETY: a trie is its map's definition and nothing more, and its key is a length and then the data.
    let value = unsafe { bpf_map_lookup_elem(core::ptr::from_ref(trie).cast_mut().cast(), key.as_ptr().cast()) };
    (!value.is_null()).then_some(value.cast())
}
