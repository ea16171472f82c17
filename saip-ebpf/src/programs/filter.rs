//! The socket filter. It is attached to a listener, inherited by the sockets that it accepts, and
//! sees each packet from the TCP header on.

use aya_ebpf::bindings::BPF_TCP_LISTEN;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::helpers::generated::{bpf_skb_load_bytes, bpf_skb_load_bytes_relative};
use aya_ebpf::macros::socket_filter;
use aya_ebpf::programs::SkBuffContext;
use aya_log_ebpf::debug;
use saip_common::maps::{Address, Flow, HookCounters};

use super::addresses::{is_trusted, learn_door};
use super::enforce::must_drop;
use super::maps::{FILTER, FLOWS};
use super::segment::{Hook, Segment, TcpHeader, mapped};

/// A socket filter returns how many bytes to keep.
const KEEP: i64 = u32::MAX as i64;
const DROP: i64 = 0;

/// This is what the sockets hold. Each is charged the size of its filter, against a limit of only
/// 20 KiB before Linux 6.9 (`net.core.optmem_max`).
#[socket_filter]
pub fn saip_entry(context: SkBuffContext) -> i64 {
    // SAFETY: the daemon puts only a socket filter there. The call returns only if there is none.
    unsafe { FILTER.tail_call(&context, 0) };
    KEEP
}

#[socket_filter]
pub fn saip_filter(context: SkBuffContext) -> i64 {
    let (Ok(tcp), Some(addresses)) = (context.load::<TcpHeader>(0), addresses(&context)) else {
        return KEEP;
    };
    let segment = Segment { is_connecting: is_for_listener(&context), ..tcp.segment(addresses, 0, context.len()) };
    // Anyone can forge a SYN for an open connection, and it must not change what is known of that.
    let is_new = segment.opens && segment.is_connecting;
    if is_new {
        learn_door(&segment.flow);
    }
    if must_drop(&context, &segment) {
        return DROP;
    }
    if is_new && !is_trusted(&segment.flow) {
        follow(&context, &segment);
    }
    KEEP
}

#[inline(always)]
fn is_for_listener(context: &SkBuffContext) -> bool {
    // SAFETY: the kernel gives a socket filter the packet's socket, or null, and lets it read the state.
    unsafe { (*context.skb.skb).__bindgen_anon_2.sk.as_ref().is_some_and(|socket| socket.state == BPF_TCP_LISTEN) }
}

/// Starts to follow a connection at its SYN, the only place where a request is sure to start next.
#[inline(always)]
fn follow(context: &SkBuffContext, Segment { flow: key, sequence, .. }: &Segment) {
    // SAFETY: the entry is only read, and any value is valid.
    if unsafe { FLOWS.get(key) }.is_some_and(|flow| flow.initial == *sequence) {
        return;
    }
    let flow = Flow {
        initial: *sequence,
        next_request: sequence.wrapping_add(1),
        state: Flow::FOLLOWED,
        is_uncounted: 1,
        ..Flow::default()
    };
    if let Err(error) = FLOWS.insert(key, flow, 0) {
        debug!(context, "cannot follow a connection to port {}: error {}", key.local_port, error);
    }
}

#[inline(always)]
fn addresses(context: &SkBuffContext) -> Option<[Address; 2]> {
    let start: [u32; 5] = from_ip_header(context, 0)?;
    match u32::from_be(start[0]) >> 28 {
        4 => Some(mapped([start[3], start[4]])),
        6 => from_ip_header(context, 8),
        _ => None,
    }
}

#[inline(always)]
fn from_ip_header<T>(context: &SkBuffContext, offset: u32) -> Option<T> {
    // Zeroing it would be a call to a `memset` that goes byte by byte.
    let mut value = core::mem::MaybeUninit::<T>::uninit();
    let (skb, len) = (context.skb.skb.cast(), size_of::<T>() as u32);
    // SAFETY: `value` has room for `len` bytes and is made of integers, and the helper fills it if it succeeds.
    unsafe {
        (bpf_skb_load_bytes_relative(skb, offset, value.as_mut_ptr().cast(), len, BPF_HDR_START_NET) == 0)
            .then(|| value.assume_init())
    }
}

impl Hook for SkBuffContext {
    const COUNTERS: u32 = HookCounters::FILTER;
    const IS_LAST: bool = true;

    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes, and the helper checks the packet's bounds.
        unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.cast(), len) == 0 }
    }
}
