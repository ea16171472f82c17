//! Looks a claimed subject up in BLOCK and THROTTLE.

use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};
use saip_common::maps::{AnswerRate, FOREVER};
use saip_common::subject::{Fields, Shape};

use super::maps::{BLOCK, THROTTLE};

pub enum Refusal {
    Blocked,
    Throttled,
}

/// Why the daemon would refuse the subject, if it would and has given it all its answers for now.
#[inline(always)]
pub fn past_answering(fields: &Fields, shapes: u32, rate: AnswerRate) -> Option<Refusal> {
    let (refusal, answers) = match blocked(fields, shapes) {
        Some(answers) => (Refusal::Blocked, answers),
        None => (Refusal::Throttled, throttled(fields)?),
    };
    // SAFETY: a map value outlives the program's run. Processors that race here give an answer more.
    unsafe { !rate.take(&mut *answers, bpf_ktime_get_coarse_ns()) }.then_some(refusal)
}

/// The answer state of the block or revocation that refuses the subject, if one does.
#[inline(always)]
fn blocked(fields: &Fields, shapes: u32) -> Option<*mut u64> {
    let mut exempt_rank = 0;
    // From the most specific shape down, so an exemption is met before the blocks that it outranks.
    for shape in (0..8).rev().map(Shape) {
        if shapes & (1 << shape.0) == 0 {
            continue;
        }
        let Some(entry) = BLOCK.get_ptr_mut(fields.key(shape)) else {
            continue;
        };
        // SAFETY: a map value outlives the program's run, and is made of integers.
        let entry = unsafe { &mut *entry };
        if entry.revoked != 0 || (shape.rank() >= exempt_rank && is_ahead(entry.blocked_until)) {
            return Some(&raw mut entry.answers);
        }
        if exempt_rank == 0 && is_ahead(entry.exempt_until) {
            exempt_rank = shape.rank();
        }
    }
    None
}

#[inline(always)]
fn throttled(fields: &Fields) -> Option<*mut u64> {
    // SAFETY: a map value outlives the program's run, and is made of integers.
    let entry = unsafe { &mut *THROTTLE.get_ptr_mut(fields.key(Shape::EXACT))? };
    is_ahead(entry.until).then_some(&raw mut entry.answers)
}

#[inline(always)]
pub fn is_ahead(time: u64) -> bool {
    // SAFETY: the helper has no preconditions.
    time == FOREVER || (time != 0 && time > unsafe { bpf_ktime_get_ns() })
}
