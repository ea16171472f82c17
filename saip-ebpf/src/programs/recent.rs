//! Remembers the ids that a flood is made of, so that its next request needs no hashing and no lookup.
//!
//! An id that is blocked and out of answers stays so for the rest of the kernel's tick, unless the
//! rules change. Each processor has its own memory.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use saip_common::maps::Switches;
use saip_common::scan::Scanner;
use saip_common::subject::MAX_ID_LEN;

const SLOT_BITS: u32 = 6;

#[repr(C)]
pub struct Recent {
    /// The latest moment of any slot.
    moment: u64,
    slots: [Slot; 1 << SLOT_BITS],
}

#[repr(C)]
struct Slot {
    moment: u64,
    tag: u32,
    len: u32,
    id: [u64; MAX_ID_LEN / 8],
}

impl Recent {
    #[inline(always)]
    pub fn has_any(&self, switches: &Switches) -> bool {
        self.moment == moment(switches)
    }

    /// The subject's tag, if the scanner's id is one of them. [`Self::has_any`] comes first.
    #[inline(always)]
    pub fn find(&self, scanner: &Scanner) -> Option<u32> {
        let slot = &self.slots[place(scanner)];
        if slot.moment != self.moment || u64::from(slot.len) != scanner.id_len() {
            return None;
        }
        let mut words = slot.id.iter().enumerate().take_while(|(number, _)| 8 * (*number as u32) < slot.len);
        words.all(|(number, word)| *word == scanner.id_word(number)).then_some(slot.tag)
    }

    /// `moment` is from before the rules were read.
    #[inline(always)]
    pub fn remember(&mut self, scanner: &Scanner, tag: u32, moment: u64) {
        let slot = &mut self.slots[place(scanner)];
        (self.moment, slot.moment, slot.tag, slot.len) = (moment, moment, tag, scanner.id_len() as u32);
        for (number, word) in slot.id.iter_mut().enumerate() {
            *word = scanner.id_word(number);
            // Or the verifier follows the length through every word.
            core::hint::black_box(());
        }
    }
}

/// The tick, and the edition of the rules.
#[inline(always)]
pub fn moment(switches: &Switches) -> u64 {
    // SAFETY: the helper has no preconditions. The kernel turns it into a plain load.
    unsafe { bpf_jiffies64() << 32 | u64::from(switches.edition) }
}

#[inline(always)]
fn place(scanner: &Scanner) -> usize {
    (scanner.id_ending().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS)) as usize
}
