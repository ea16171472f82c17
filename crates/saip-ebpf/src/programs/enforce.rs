//! Follows a connection from request to request, and drops the one that the daemon would refuse.
//!
//! A segment is read only if it starts exactly where the last request ended, so a body that looks
//! like a request is never taken for one. Both hooks share the connection's state: a request that
//! XDP has read and passed lies behind `next_request` when the socket filter sees it.
//!
//! TLS and HTTP/2 cannot be read. There the daemon ties the connection to a subject.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated::bpf_loop;
use aya_log_ebpf::debug;
use saip_common::maps::{Flow, FlowKey, Settings, Switches};
use saip_common::scan::{Extent, MAX_STEPS, Repeat, WINDOW_LEN};

use super::addresses::{is_spared, is_unwelcome};
use super::maps::{DROPS, FLOWS, SCANNER, SETTINGS, SWITCHES, count};
use super::rules::{Refusal, past_answering};
use super::segment::{Hook, Segment};

/// Less than this on a tied connection is a TLS alert or an HTTP/2 control frame, and no signed request.
const MIN_TIED_REQUEST: u32 = 40;

enum Reading {
    /// The request claims the subject that is now in the flow.
    Claim(Extent),
    NoClaim(Extent),
    Unreadable,
}

#[inline(always)]
pub fn must_drop<H: Hook>(hook: &H, segment: &Segment) -> bool {
    let (Some(switches), Some(settings)) = (SWITCHES.get(0), SETTINGS.get(0)) else {
        return false;
    };
    if switches.is_on == 0 {
        return false;
    }
    if is_unwelcome::<H>(segment, switches) {
        return true;
    }
    let Some(flow) = (segment.len != 0).then(|| FLOWS.get_ptr_mut(segment.flow)).flatten() else {
        return false;
    };
    // SAFETY: a map value outlives the program's run. A connection's packets go to one processor;
    // should two ever race, a field is stale, and it is an integer.
    let flow = unsafe { &mut *flow };
    let is_new_data = segment.sequence.wrapping_add(segment.len).wrapping_sub(flow.next_request) as i32 > 0;
    let is_dropped = match flow.state {
        // The drop is final, or TCP's next copy could be served after the daemon had been told.
        Flow::DROPPED | Flow::REPORTED => is_new_data,
        Flow::FOLLOWED if is_new_data => judge(hook, segment, flow, switches, settings),
        Flow::TIED if segment.len >= MIN_TIED_REQUEST => judge(hook, segment, flow, switches, settings),
        _ => false,
    };
    if is_dropped {
        count::<H>(|counters| counters.segments += 1);
        if flow.state == Flow::DROPPED {
            report(hook, segment, flow);
        }
    }
    is_dropped
}

/// Decides on what should be the start of a request, and moves the flow on.
#[inline(always)]
fn judge<H: Hook>(hook: &H, segment: &Segment, flow: &mut Flow, switches: &Switches, settings: &Settings) -> bool {
    let reading = match flow.state {
        // A tie is good for one request. Once that has passed, more data may belong to it.
        Flow::TIED => Reading::Claim(Extent::AtLeast(segment.len)),
        _ if segment.sequence == flow.next_request => read(hook, segment, flow, settings),
        _ => Reading::Unreadable,
    };
    if let Reading::Claim(_) = reading
        && let Some(refusal) = past_answering(&flow.subject, switches.shapes, settings.answers)
        && !is_spared(&segment.flow, switches)
    {
        (flow.state, flow.next_request) = (Flow::DROPPED, segment.sequence);
        flow.is_blocked = matches!(refusal, Refusal::Blocked).into();
        count::<H>(|counters| counters.requests += 1);
        return true;
    }
    match reading {
        Reading::Claim(Extent::Exactly(end)) | Reading::NoClaim(Extent::Exactly(end)) => {
            flow.next_request = segment.sequence.wrapping_add(end);
        }
        // Segments that XDP sees apart may be merged before the socket filter.
        Reading::Unreadable if !H::IS_LAST => {}
        _ => flow.state = Flow::UNREAD,
    }
    false
}

#[inline(always)]
fn read<H: Hook>(hook: &H, segment: &Segment, flow: &mut Flow, settings: &Settings) -> Reading {
    let Some(scanner) = SCANNER.get_ptr_mut(0) else {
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
        return Reading::NoClaim(Extent::AtLeast(end));
    }
    let Some(fields) = scanner.read_subject::<BpfLoop>(&settings.secret) else {
        return Reading::NoClaim(extent);
    };
    flow.subject = *fields;
    Reading::Claim(extent)
}

/// Tells the daemon, which frees the connection. If the ring is full, TCP's next copy tries again.
#[inline(always)]
fn report<H: Hook>(hook: &H, segment: &Segment, flow: &mut Flow) {
    // The daemon polls, so that a flood does not wake it for each drop.
    if DROPS.output::<FlowKey>(segment.flow, BPF_RB_NO_WAKEUP.into()).is_err() {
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
