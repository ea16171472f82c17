//! The maps. The daemon sets the sizes of FLOWS, BLOCK, THROTTLE and TRUSTED when it loads them.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf};
use saip_common::maps::{BlockEntry, Counter, Flow, FlowKey, Settings, ThrottleEntry, TrustedPeer};
use saip_common::scan::Scanner;
use saip_common::subject::SubjectKey;

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);

/// Bit `n` is set if BLOCK may hold a pattern of shape `n`.
#[map]
pub static SHAPES: Array<u32> = Array::with_max_entries(1, 0);

#[map]
pub static BLOCK: HashMap<SubjectKey, BlockEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static THROTTLE: HashMap<SubjectKey, ThrottleEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Only the socket filter adds flows, so XDP never acts on a connection that is not ours.
#[map]
pub static FLOWS: LruHashMap<FlowKey, Flow> = LruHashMap::with_max_entries(1, 0);

#[map]
pub static TRUSTED: LpmTrie<TrustedPeer, u8> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static DROPS: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

#[map]
pub static SCANNER: PerCpuArray<Scanner> = PerCpuArray::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Counter::COUNT, 0);

#[inline(always)]
pub fn count(counter: Counter) {
    if let Some(value) = COUNTERS.get_ptr_mut(counter as u32) {
        // SAFETY: the value is this processor's own.
        unsafe { *value += 1 };
    }
}
