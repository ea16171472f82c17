//! What a hook knows of a TCP segment.

use aya_ebpf::EbpfContext;
use saip_common::maps::{Address, FlowKey};

/// Any signed request is longer than this, and most have their id within it.
pub const START_LEN: u32 = 192;

pub struct Segment {
    pub flow: FlowKey,
    pub sequence: u32,
    /// Where the payload starts in the hook's view of the packet.
    pub offset: u32,
    /// Zero unless the payload is ordinary data of an open connection.
    pub len: u32,
    /// Whether it is a SYN.
    pub opens: bool,
    /// Whether it is part of a handshake. XDP can tell that only of a SYN.
    pub is_connecting: bool,
}

/// What differs between XDP and the socket filter.
pub trait Hook: EbpfContext {
    /// Its index in the COUNTERS map.
    const COUNTERS: u32;
    /// Whether no other hook sees the segment after this one.
    const IS_LAST: bool;

    /// Copies `len` bytes of the packet from `offset`.
    ///
    /// # Safety
    ///
    /// `to` has room for `len` bytes.
    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool;

    /// Copies the first [`START_LEN`] bytes of the payload, if it has that many and this hook can do that
    /// without a call.
    ///
    /// # Safety
    ///
    /// `to` is aligned to eight bytes, and has room for them.
    #[inline(always)]
    unsafe fn copy_start(&self, _segment: &Segment, _to: *mut u8) -> bool {
        false
    }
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

    /// The segment whose header is at `start`, and which ends at `end`.
    #[inline(always)]
    pub fn segment(&self, [remote, local]: [Address; 2], start: u32, end: u32) -> Segment {
        let header_len = u32::from(self.data_offset >> 4) * 4;
        let flags = self.flags & (Self::SYN | Self::RST | Self::ACK | Self::URG);
        let offset = start + header_len;
        let (remote_port, local_port) = (u16::from_be(self.source), u16::from_be(self.destination));
        let opens = flags & !Self::URG == Self::SYN;
        Segment {
            flow: FlowKey { remote, local, remote_port, local_port },
            sequence: u32::from_be(self.sequence),
            offset,
            len: if header_len >= 20 && flags == Self::ACK { end.saturating_sub(offset) } else { 0 },
            opens,
            is_connecting: opens,
        }
    }
}

/// An IPv4 header's source and destination, as mapped IPv6 addresses.
#[inline(always)]
pub fn mapped([source, destination]: [u32; 2]) -> [Address; 2] {
    let prefix = 0xffff_u32.to_be();
    [[0, 0, prefix, source], [0, 0, prefix, destination]]
}
