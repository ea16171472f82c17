//! Two hooks, one judgement: each hook finds a TCP segment, and `enforce` decides on it.

mod addresses;
mod connections;
mod enforce;
mod filter;
mod maps;
mod recent;
mod rules;
mod segment;
mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked: the verifier would refuse a program that could reach it.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
