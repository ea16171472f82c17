//! What a hook knows of a TCP segment.

use aya_ebpf::EbpfContext;
use saip_common::maps::{Address, Counter, FlowKey};

pub struct Segment {
    pub flow: FlowKey,
    pub sequence: u32,
    /// Where the payload starts in the hook's view of the packet.
    pub offset: u32,
    pub len: u32,
}

/// What differs between XDP and the socket filter.
pub trait Hook: EbpfContext {
    const REQUESTS: Counter;
    const SEGMENTS: Counter;
    /// Whether no other hook sees the segment after this one.
    const IS_LAST: bool;

    /// Copies `len` bytes of the packet from `offset`.
    ///
    /// # Safety
    ///
    /// `to` has room for `len` bytes.
    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool;
}

/// The fixed part of a TCP header, in network byte order.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TcpHeader {
    pub source: u16,
    pub destination: u16,
    pub sequence: u32,
    acknowledged: u32,
    data_offset: u8,
    flags: u8,
    window: u16,
}

impl TcpHeader {
    const SYN: u8 = 0x02;
    const RST: u8 = 0x04;
    const ACK: u8 = 0x10;
    const URG: u8 = 0x20;

    #[inline(always)]
    pub fn len(&self) -> u32 {
        u32::from(self.data_offset >> 4) * 4
    }

    #[inline(always)]
    pub fn opens(&self) -> bool {
        self.flags & (Self::SYN | Self::RST | Self::ACK) == Self::SYN
    }

    /// Whether its payload, if any, is ordinary data of an open connection.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.len() >= 20 && self.flags & (Self::SYN | Self::RST | Self::ACK | Self::URG) == Self::ACK
    }

    #[inline(always)]
    pub fn flow(&self, [remote, local]: [Address; 2]) -> FlowKey {
        FlowKey { remote, local, remote_port: u16::from_be(self.source), local_port: u16::from_be(self.destination) }
    }
}

/// An IPv4 header's source and destination, as mapped IPv6 addresses.
#[inline(always)]
pub fn mapped([source, destination]: [u32; 2]) -> [Address; 2] {
    let prefix = 0xffff_u32.to_be();
    [[0, 0, prefix, source], [0, 0, prefix, destination]]
}
