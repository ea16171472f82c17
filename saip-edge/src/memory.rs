//! The allocator.
#![expect(unsafe_code, reason = "mimalloc's crate has no safe way to ask for this")]

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Returns freed memory to the system. mimalloc does that by itself only while it is kept busy, so a
/// quiet daemon would hold on to all that its start or a flood had needed.
pub fn give_back() {
    // SAFETY: it takes no pointer, and may be called at any time from any thread.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
