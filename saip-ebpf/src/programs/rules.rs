//! Looks a claimed subject up in BLOCK and THROTTLE.

use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};
use saip_common::maps::{AnswerRate, BlockEntry, FOREVER};
use saip_common::subject::{Fields, Shape};

use super::maps::{BLOCK, MORE_BLOCKS, THROTTLE, entry};

/// Longer than any two ticks of the kernel's clock.
const TICKS: u64 = 30_000_000;

pub enum Refusal {
    Blocked { outlasts_tick: bool },
    Throttled,
}

/// Why the daemon would refuse the subject, if it would and has given it all its answers for now.
#[inline(always)]
pub fn past_answering(fields: &Fields, shapes: u32, rate: AnswerRate) -> Option<Refusal> {
    // SAFETY: the helper has no preconditions.
    let now = || unsafe { bpf_ktime_get_coarse_ns() };
    // Processors that race for an entry's answers give one more.
    if let Some(block) = blocked(fields, shapes) {
        let now = now();
        let outlasts_tick = block.revoked != 0 || block.blocked_until > now + TICKS;
        return (!rate.take(&mut block.answers, now)).then_some(Refusal::Blocked { outlasts_tick });
    }
    // SAFETY: a map value outlives the program's run, and is made of integers.
    let throttle = unsafe { &mut *entry(&THROTTLE, fields.key(Shape::EXACT).words())? };
    (is_ahead(throttle.until) && !rate.take(&mut throttle.answers, now())).then_some(Refusal::Throttled)
}

/// The block or revocation that refuses the subject, if one does.
#[inline(always)]
fn blocked<'a>(fields: &Fields, shapes: u32) -> Option<&'a mut BlockEntry> {
    let mut exempt_rank = 0;
    // From the most specific shape down, so an exemption is met before the blocks that it outranks.
    // This is no loop, because Linux 6.1's verifier loses count of a counter on the stack.
    macro_rules! try_shapes {
        ($($shape:literal)*) => {$(
            if let Some(entry) = blocked_as(Shape($shape), fields, shapes, &mut exempt_rank) {
                return Some(entry);
            }
        )*};
    }
    try_shapes!(7 6 5 4 3 2 1 0);
    None
}

#[inline(always)]
fn blocked_as<'a>(shape: Shape, fields: &Fields, shapes: u32, exempt_rank: &mut u32) -> Option<&'a mut BlockEntry> {
    if shapes & (1 << shape.0) == 0 {
        return None;
    }
    let key = fields.key(shape);
    // SAFETY: a map value outlives the program's run, and is made of integers.
    let entry = unsafe { &mut *BLOCK.get_ptr_mut(key).or_else(|| entry(&MORE_BLOCKS, key.words()))? };
    if entry.revoked != 0 || (shape.rank() >= *exempt_rank && is_ahead(entry.blocked_until)) {
        return Some(entry);
    }
    if *exempt_rank == 0 && is_ahead(entry.exempt_until) {
        *exempt_rank = shape.rank();
    }
    None
}

#[inline(always)]
pub fn is_ahead(time: u64) -> bool {
    // SAFETY: the helper has no preconditions.
    time == FOREVER || (time != 0 && time > unsafe { bpf_ktime_get_ns() })
}
