//! Follows a connection from request to request, and drops the one that the daemon would refuse.
//!
//! A segment is read only if it starts exactly where the last request ended, so a body that looks
//! like a request is never taken for one. Both hooks share the connection's state: a request that
//! XDP has read and passed lies behind `next_request` when the socket filter sees it.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated::bpf_loop;
use aya_log_ebpf::debug;
use saip_common::maps::{Flow, FlowKey};
use saip_common::scan::{Extent, MAX_STEPS, Repeat, WINDOW_LEN};

use super::maps::{DROPS, FLOWS, SCANNER, SETTINGS, count};
use super::rules::is_past_answering;
use super::segment::{Hook, Segment};

enum Reading {
    Drop,
    /// The next request starts this many bytes after the segment does.
    NextAt(u32),
    /// This request passes, and there is no telling where the next one starts.
    Last,
    Unreadable,
}

#[inline(always)]
pub fn must_drop<H: Hook>(hook: &H, segment: &Segment) -> bool {
    let Some(flow) = FLOWS.get_ptr_mut(&segment.flow) else {
        return false;
    };
    // SAFETY: a map value outlives the program's run. A connection's packets go to one processor;
    // should two ever race, a field is stale, and it is an integer.
    let flow = unsafe { &mut *flow };
    let end = segment.sequence.wrapping_add(segment.len);
    let is_earlier_data = end.wrapping_sub(flow.next_request) as i32 <= 0;
    if flow.state == Flow::UNREAD || is_earlier_data {
        return false;
    }

    if flow.state == Flow::FOLLOWED {
        let starts_request = segment.sequence == flow.next_request;
        match if starts_request { read(hook, segment) } else { Reading::Unreadable } {
            Reading::Drop => {
                flow.state = Flow::DROPPED;
                count(H::REQUESTS);
            }
            Reading::NextAt(offset) => {
                flow.next_request = segment.sequence.wrapping_add(offset);
                return false;
            }
            // Segments that XDP sees apart may be merged before the socket filter.
            Reading::Unreadable if !H::IS_LAST => return false,
            Reading::Last | Reading::Unreadable => {
                flow.state = Flow::UNREAD;
                return false;
            }
        }
    }

    // The drop is final, or TCP's next copy could be served after the daemon had been told.
    count(H::SEGMENTS);
    if flow.state == Flow::DROPPED {
        report(hook, segment, flow);
    }
    true
}

#[inline(always)]
fn read<H: Hook>(hook: &H, segment: &Segment) -> Reading {
    let (Some(scanner), Some(settings)) = (SCANNER.get_ptr_mut(0), SETTINGS.get(0)) else {
        return Reading::Unreadable;
    };
    // SAFETY: the scanner is this processor's own, and both hooks run with soft interrupts off.
    let scanner = unsafe { &mut *scanner };
    // The volatile read keeps the compiler from removing a bound that the verifier needs to see.
    // SAFETY: it reads a live local.
    let last = unsafe { core::ptr::read_volatile(&(segment.len.min(WINDOW_LEN as u32) - 1)) };
    // SAFETY: the buffer holds `WINDOW_LEN` bytes.
    if !unsafe { hook.copy(segment.offset, scanner.buffer(), last % WINDOW_LEN as u32 + 1) } {
        return Reading::Unreadable;
    }
    let Some(extent) = scanner.read_head::<BpfLoop>(segment.len) else {
        return Reading::Unreadable;
    };
    let (Extent::Exactly(end) | Extent::AtLeast(end)) = extent;
    // What follows in the same segment may be another caller's request.
    if end < segment.len {
        return Reading::Last;
    }
    if let Some(fields) = scanner.read_subject::<BpfLoop>(&settings.secret)
        && is_past_answering(fields, settings.answers)
    {
        return Reading::Drop;
    }
    match extent {
        Extent::Exactly(end) => Reading::NextAt(end),
        Extent::AtLeast(_) => Reading::Last,
    }
}

/// Tells the daemon, which frees the connection. If the ring is full, TCP's next copy tries again.
#[inline(always)]
fn report<H: Hook>(hook: &H, segment: &Segment, flow: &mut Flow) {
    // The daemon polls, so that a flood does not wake it for each drop.
    if DROPS.output::<FlowKey>(&segment.flow, BPF_RB_NO_WAKEUP.into()).is_err() {
        return;
    }
    flow.state = Flow::REPORTED;
    debug!(hook, "dropped a request from port {} to port {}", segment.flow.remote_port, segment.flow.local_port);
}

struct BpfLoop;

impl Repeat for BpfLoop {
    #[inline(always)]
    fn repeat(mut step: impl FnMut() -> bool) {
        extern "C" fn call<F: FnMut() -> bool>(_index: u64, step: &mut F) -> u64 {
            u64::from(!step())
        }

        #[inline(always)]
        fn run<F: FnMut() -> bool>(step: &mut F) {
            // SAFETY: the kernel calls `call` with `step`, which outlives the loop.
            unsafe { bpf_loop(MAX_STEPS, call::<F> as *mut c_void, core::ptr::from_mut(step).cast(), 0) };
        }

        run(&mut step);
    }
}
