//! The kernel programs of saip-edge.
//!
//! Built for the BPF target, this crate is the programs. Built for any other, it holds their
//! committed object, so that installing the daemon needs only stable Rust. `cargo xtask ebpf`
//! rebuilds the object. This crate is an internal part of saip-edge, not a stable interface.
#![no_std]

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "packets, maps and kernel helpers are reached through raw pointers")]
mod programs;

/// The ELF object with both programs and their maps.
#[cfg(not(target_arch = "bpf"))]
pub fn object() -> &'static [u8] {
    #[repr(C, align(8))]
    struct Aligned<Bytes: ?Sized>(Bytes);

    static OBJECT: &Aligned<[u8]> = &Aligned(*include_bytes!("../object/saip.bpf.o"));
    &OBJECT.0
}
