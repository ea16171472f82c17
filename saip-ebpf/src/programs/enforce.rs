//! Follows a connection from request to request, and drops the one that the daemon would refuse.
//!
//! A segment is read only if it starts exactly where the last request ended, so a body that looks
//! like a request is never taken for one. Both hooks share the connection's state: a request that
//! XDP has read and passed lies behind `next_request` when the socket filter sees it.
//!
//! TLS and HTTP/2 cannot be read. There the daemon ties the connection to a subject. It mutes one whose sender has
//! no id that could be judged.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated::bpf_loop;
use aya_log_ebpf::debug;
use saip_common::maps::{DropBatch, Flow, FlowKey, Settings, Switches};
use saip_common::scan::{Extent, MAX_STEPS, Repeat, WINDOW_LEN};

use super::addresses::{is_spared, is_unwelcome};
use super::connections::count_connection;
use super::maps::{DROPS, FLOWS, RECENT, SCANNER, SETTINGS, SWITCHES, UNREPORTED, count};
use super::recent::moment;
use super::rules::{Refusal, is_ahead, past_answering};
use super::segment::{Hook, START_LEN, Segment};
use saip_common::subject::Fields;

/// Less than this may be a TLS alert and an HTTP/2 control frame, as a client sends when it leaves. A fresh signature
/// does not fit in it.
const MIN_OPAQUE_REQUEST: u32 = 96;

enum Verdict {
    /// With the flow's `blocked_tag`.
    Drop(u32),
    /// The next request starts this many bytes after the segment does.
    NextAt(u32),
    /// This request passes, and there is no telling where the next one starts.
    Last,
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
    if is_unwelcome::<H>(segment, switches, settings) {
        return true;
    }
    let Some(flow) = (segment.len != 0).then(|| FLOWS.get_ptr_mut(segment.flow)).flatten() else {
        return false;
    };
    // SAFETY: a map value outlives the program's run. A connection's packets go to one processor;
    // should two ever race, a field is stale, and it is an integer.
    let flow = unsafe { &mut *flow };
    if H::IS_LAST && flow.is_uncounted != 0 && !segment.is_connecting {
        flow.is_uncounted = 0;
        if !is_spared(&segment.flow, switches) {
            count_connection(segment.flow.remote, settings);
        }
    }
    let is_new_data = segment.sequence.wrapping_add(segment.len).wrapping_sub(flow.next_request) as i32 > 0;
    let verdict = match flow.state {
        // The drop is final, or TCP's next copy could be served after the daemon had been told.
        Flow::DROPPED if is_new_data => {
            count::<H>(|counters| counters.segments += 1);
            return true;
        }
        Flow::FOLLOWED if is_new_data => judge_request(hook, segment, flow.next_request, switches, settings),
        Flow::TIED if segment.len >= MIN_OPAQUE_REQUEST => {
            // A tie is good for one request. Once that has passed, more data may belong to it.
            judge_subject(&flow.subject, segment, switches, settings)
                .map_or(Verdict::Last, |(tag, _)| Verdict::Drop(tag))
        }
        Flow::MUTED_BUT_FOR_CONTROL if segment.len < MIN_OPAQUE_REQUEST => return false,
        Flow::MUTED | Flow::MUTED_BUT_FOR_CONTROL => {
            let is_muted = is_ahead(flow.muted_until) && !is_spared(&segment.flow, switches);
            if is_muted { Verdict::Drop(0) } else { Verdict::Last }
        }
        _ => return false,
    };
    match verdict {
        Verdict::Drop(blocked_tag) => {
            (flow.state, flow.next_request, flow.blocked_tag) = (Flow::DROPPED, segment.sequence, blocked_tag);
            count::<H>(|counters| {
                (counters.requests, counters.segments) = (counters.requests + 1, counters.segments + 1)
            });
            report(hook, &segment.flow);
            return true;
        }
        Verdict::NextAt(offset) => flow.next_request = segment.sequence.wrapping_add(offset),
        // Segments that XDP sees apart may be merged before the socket filter.
        Verdict::Unreadable if !H::IS_LAST => {}
        Verdict::Last | Verdict::Unreadable => flow.state = Flow::UNREAD,
    }
    false
}

#[inline(always)]
fn judge_request<H: Hook>(
    hook: &H,
    segment: &Segment,
    start: u32,
    switches: &Switches,
    settings: &Settings,
) -> Verdict {
    let (Some(scanner), Some(recent), true) =
        (SCANNER.get_ptr_mut(0), RECENT.get_ptr_mut(0), segment.sequence == start)
    else {
        return Verdict::Unreadable;
    };
    // SAFETY: both are this processor's own, and both hooks run with soft interrupts off.
    let (scanner, recent) = unsafe { (&mut *scanner, &mut *recent) };
    // SAFETY: the buffer is aligned, and holds more than `START_LEN` bytes.
    let has_start = recent.has_any(switches) && unsafe { hook.copy_start(segment, scanner.buffer()) };
    if has_start
        && scanner.find_id::<OneStep>(START_LEN)
        && let Some(tag) = recent.find(scanner)
        && !is_spared(&segment.flow, switches)
    {
        return Verdict::Drop(tag);
    }

    // The volatile read keeps the compiler from removing a bound that the verifier needs to see.
    // SAFETY: it reads a live local.
    let last = unsafe { core::ptr::read_volatile(&(segment.len.min(WINDOW_LEN as u32) - 1)) };
    // SAFETY: the buffer holds `WINDOW_LEN` bytes.
    if !unsafe { hook.copy(segment.offset, scanner.buffer(), last % WINDOW_LEN as u32 + 1) } {
        return Verdict::Unreadable;
    }
    let moment = moment(switches);
    let has_id = scanner.find_id::<BpfLoop>(segment.len);
    if has_id
        && let Some((tag, outlasts_tick)) =
            judge_subject(scanner.subject(&settings.secret), segment, switches, settings)
    {
        if outlasts_tick && !H::IS_LAST {
            recent.remember(scanner, tag, moment);
        }
        return Verdict::Drop(tag);
    }
    match scanner.read_extent::<BpfLoop>() {
        Some(Extent::Exactly(end)) if end >= segment.len => Verdict::NextAt(end),
        // The next hook must not spend a second answer on an id that has been judged.
        None if !has_id => Verdict::Unreadable,
        _ => Verdict::Last,
    }
}

/// If the subject's request is to be dropped: the flow's `blocked_tag`, and whether that may be remembered.
#[inline(always)]
fn judge_subject(subject: &Fields, segment: &Segment, switches: &Switches, settings: &Settings) -> Option<(u32, bool)> {
    match past_answering(subject, switches.shapes, settings.answers).filter(|_| !is_spared(&segment.flow, switches))? {
        Refusal::Blocked { outlasts_tick } => Some((subject.tag(), outlasts_tick)),
        Refusal::Throttled => Some((0, false)),
    }
}

/// Tells the daemon, which frees the connection. If the ring is full, its time-outs do that.
#[inline(always)]
fn report<H: Hook>(hook: &H, flow: &FlowKey) {
    debug!(hook, "dropped a request from port {} to port {}", flow.remote_port, flow.local_port);
    let Some(batch) = UNREPORTED.get_ptr_mut(0) else { return };
    // SAFETY: the value is this processor's own.
    let batch = unsafe { &mut *batch };
    batch.flows[batch.count as usize % DropBatch::LEN] = *flow;
    batch.count = batch.count.wrapping_add(1);
    if (batch.count as usize).is_multiple_of(DropBatch::LEN) {
        // The daemon polls, so that a flood does not wake it.
        let _ = DROPS.output::<[FlowKey]>(&batch.flows[..], BPF_RB_NO_WAKEUP.into());
    }
}

/// Enough for an id that comes early, and spares the call.
struct OneStep;

impl Repeat for OneStep {
    #[inline(always)]
    fn repeat(mut step: impl FnMut() -> bool) {
        step();
    }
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
