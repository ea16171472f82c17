//! The XDP program: finds the TCP segment in an Ethernet frame, or in a bare IP packet.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::generated::bpf_xdp_load_bytes;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use saip_common::maps::{Address, HookCounters};

use super::enforce::must_drop;
use super::maps::{SEGMENT, SETTINGS};
use super::segment::{Hook, START_LEN, Segment, TcpHeader, mapped};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;
const QINQ: u16 = 0x88a8;
const TCP: u8 = 6;

#[xdp(frags)]
pub fn saip_xdp(context: XdpContext) -> u32 {
    match segment(&context).and_then(through_map) {
        Some(segment) if must_drop(&context, segment) => XDP_DROP,
        _ => XDP_PASS,
    }
}

/// The verifier knows what is on the stack, and so would walk the rest of the program anew for each kind of frame. That
/// takes it many seconds. It knows nothing of what is in a map.
#[inline(always)]
fn through_map(segment: Segment) -> Option<&'static Segment> {
    // SAFETY: the value is this processor's own, and the program runs with soft interrupts off.
    unsafe { SEGMENT.get_ptr_mut(0)?.write(segment) };
    // A second lookup keeps the compiler from using the values that it has just written.
    SEGMENT.get(0)
}

/// The frame's TCP segment, if it is for our port. Fragments and IPv6 extension headers are left to the
/// socket filter, which sees them after the kernel has dealt with them.
#[inline(always)]
fn segment(context: &XdpContext) -> Option<Segment> {
    let (ether_type, ip) = network_layer(context)?;
    match ether_type {
        IPV4 => {
            let ipv4: &Ipv4Header = header(context, ip)?;
            let header_len = u32::from(ipv4.version_and_len & 0xf) * 4;
            let is_fragment = u16::from_be(ipv4.fragment) & 0x3fff != 0;
            if ipv4.protocol != TCP || ipv4.version_and_len >> 4 != 4 || header_len < 20 || is_fragment {
                return None;
            }
            let end = ip + u32::from(u16::from_be(ipv4.total_len));
            tcp_segment(context, ip + header_len, end, || mapped(ipv4.addresses))
        }
        IPV6 => {
            let ipv6: &Ipv6Header = header(context, ip)?;
            if ipv6.next_header != TCP || ipv6.version >> 4 != 6 {
                return None;
            }
            let end = ip + 40 + u32::from(u16::from_be(ipv6.payload_len));
            tcp_segment(context, ip + 40, end, || ipv6.addresses)
        }
        _ => None,
    }
}

/// The protocol after any Ethernet header and VLAN tags, and where it starts.
#[inline(always)]
fn network_layer(context: &XdpContext) -> Option<(u16, u32)> {
    // SAFETY: the kernel gives the program a valid context.
    let (interface, bare) = (unsafe { (*context.ctx).ingress_ifindex }, &SETTINGS.get(0)?.bare_interfaces);
    if bare[0] != 0 && bare.contains(&interface) {
        return Some((if header::<Ipv4Header>(context, 0)?.version_and_len >> 4 == 4 { IPV4 } else { IPV6 }, 0));
    }
    let (mut ether_type, mut ip) = (u16::from_be(*header(context, 12)?), 14);
    for _ in 0..2 {
        if ether_type == VLAN || ether_type == QINQ {
            ether_type = u16::from_be(*header(context, ip + 2)?);
            ip += 4;
        }
    }
    Some((ether_type, ip))
}

#[inline(always)]
fn tcp_segment(context: &XdpContext, start: u32, end: u32, addresses: impl Fn() -> [Address; 2]) -> Option<Segment> {
    let tcp: &TcpHeader = header(context, start)?;
    SETTINGS.get(0)?.has_port(u16::from_be(tcp.destination)).then(|| tcp.segment(addresses(), start, end))
}

#[inline(always)]
fn header<T>(context: &XdpContext, offset: u32) -> Option<&T> {
    let start = context.data() + offset as usize;
    // SAFETY: the value lies within the packet, and is made of integers. BPF loads from a packet
    // need no alignment on the processors that saip-edge supports.
    (start + size_of::<T>() <= context.data_end()).then(|| unsafe { &*(start as *const T) })
}

#[repr(C)]
struct Ipv4Header {
    version_and_len: u8,
    service: u8,
    total_len: u16,
    identification: u16,
    fragment: u16,
    time_to_live: u8,
    protocol: u8,
    checksum: u16,
    addresses: [u32; 2],
}

#[repr(C)]
struct Ipv6Header {
    version: u8,
    flow_label: [u8; 3],
    payload_len: u16,
    next_header: u8,
    hop_limit: u8,
    addresses: [Address; 2],
}

impl Hook for XdpContext {
    const COUNTERS: u32 = HookCounters::XDP;
    const IS_LAST: bool = false;

    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes, and the helper checks the packet's bounds.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.cast(), len) == 0 }
    }

    #[inline(always)]
    unsafe fn copy_start(&self, segment: &Segment, to: *mut u8) -> bool {
        // All headers together fit in a byte. The volatile read lets the verifier see that bound.
        // SAFETY: it reads a live local.
        let offset = unsafe { core::ptr::read_volatile(&(segment.offset as u8)) };
        let start =
            header::<[[u8; 8]; START_LEN as usize / 8]>(self, offset.into()).filter(|_| segment.len >= START_LEN);
        let Some(start) = start else { return false };
        for (number, word) in start.iter().enumerate() {
            // SAFETY: the caller gives the room. Volatile writes cannot become a `memcpy` that goes byte by byte.
            unsafe { to.cast::<u64>().add(number).write_volatile(u64::from_ne_bytes(*word)) };
        }
        true
    }
}
