//! The memory of one shard's table.
//!
//! It is mapped straight from the kernel. All shards grow in step, so an allocator would be left
//! holding a full set of tables of each outgrown size, which nobody asks for again.

use memmap2::MmapMut;

use super::nonce::Owner;

const SLOT_LEN: usize = 12;
/// A smaller table would take a page all the same.
pub const SLOTS_IN_PAGE: usize = 4096 / SLOT_LEN;

/// The fingerprint above the timestamp's offset from the shard's base. Zero is an empty slot.
#[derive(Clone, Copy)]
pub struct Slot {
    pub word: u64,
    pub owner: Owner,
}

#[derive(Default)]
pub struct Slots(Option<MmapMut>);

impl Slots {
    pub fn empty(count: usize) -> Self {
        let out_of_memory = |_| std::alloc::handle_alloc_error(std::alloc::Layout::new::<Slot>());
        Self(Some(MmapMut::map_anon(count * SLOT_LEN).unwrap_or_else(out_of_memory)))
    }

    pub fn len(&self) -> usize {
        self.all().len()
    }

    pub fn get(&self, place: usize) -> Slot {
        let [word @ .., a, b, c, d] = self.all()[place];
        Slot { word: u64::from_ne_bytes(word), owner: Owner(u32::from_ne_bytes([a, b, c, d])) }
    }

    pub fn set(&mut self, place: usize, slot: Slot) {
        let bytes = &mut self.0.as_deref_mut().unwrap_or_default().as_chunks_mut::<SLOT_LEN>().0[place];
        bytes[..8].copy_from_slice(&slot.word.to_ne_bytes());
        bytes[8..].copy_from_slice(&slot.owner.0.to_ne_bytes());
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        (0..self.len()).map(|place| self.get(place))
    }

    fn all(&self) -> &[[u8; SLOT_LEN]] {
        self.0.as_deref().unwrap_or_default().as_chunks().0
    }
}
