//! The keys and values of the BPF maps. Times are nanoseconds of `CLOCK_MONOTONIC`.

pub use crate::address::{Address, client_network};
use crate::connections::ConnectionRate;
use crate::subject::{Fields, Secret};

/// A time that never comes.
pub const FOREVER: u64 = u64::MAX;

/// On how many interfaces without an Ethernet header XDP can work.
pub const MAX_BARE_INTERFACES: usize = 4;

/// The one value of the SETTINGS map, written before the programs are attached.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Settings {
    /// One bit for each port that has a filtered listener.
    pub ports: [u64; 1024],
    /// The secret under which subjects are hashed.
    pub secret: Secret,
    /// How many refused requests reach the daemon to be answered.
    pub answers: AnswerRate,
    /// How fast one client may open connections.
    pub client_connections: ConnectionRate,
    /// The same for a /24 or a /48.
    pub network_connections: ConnectionRate,
    /// The indexes of the interfaces whose packets start with their IP header, and zeros.
    pub bare_interfaces: [u32; MAX_BARE_INTERFACES],
}

impl Settings {
    /// Whether a filtered listener has this port.
    #[inline(always)]
    pub fn has_port(&self, port: u16) -> bool {
        (self.ports[usize::from(port / 64)] >> (port % 64)) & 1 != 0
    }

    /// Marks a port as having a filtered listener.
    pub fn add_port(&mut self, port: u16) {
        self.ports[usize::from(port / 64)] |= 1 << (port % 64);
    }
}

/// The one value of the SWITCHES map, which spares the programs the lookups that can find nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Switches {
    /// Zero if nothing may be dropped, because the daemon cannot keep the maps current.
    pub is_on: u32,
    /// Bit `n` is set if BLOCK may hold a pattern of shape `n`.
    pub shapes: u32,
    /// Changes after each change to BLOCK.
    pub edition: u32,
    /// Not zero if BLOCKED_NETS may hold anything.
    pub has_blocked_networks: u32,
    /// Not zero if SPARED_NETS may hold anything.
    pub has_spared_networks: u32,
}

/// The time between two answers to one subject, with a second's worth allowed at once.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct AnswerRate(u64);

impl AnswerRate {
    const SECOND: u64 = 1_000_000_000;

    /// Zero means that nothing is answered.
    pub fn per_second(answers: u32) -> Self {
        Self(Self::SECOND.checked_div(answers.into()).unwrap_or(2 * Self::SECOND))
    }

    /// Takes one answer if there is one. `paid_until` is the subject's state, and starts at zero.
    #[inline(always)]
    pub fn take(self, paid_until: &mut u64, now: u64) -> bool {
        let after = (*paid_until).max(now).wrapping_add(self.0);
        let allowed = after.wrapping_sub(now) <= Self::SECOND;
        if allowed {
            *paid_until = after;
        }
        allowed
    }
}

/// What the rules on one pattern say: a value of the BLOCK map. Zero is "no such rule".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct BlockEntry {
    /// Not zero if the pattern is revoked, which nothing outranks.
    pub revoked: u64,
    /// When its block ends.
    pub blocked_until: u64,
    /// When its allow or degrade ends. Until then a broader block is the daemon's to judge.
    pub exempt_until: u64,
    /// The state for [`AnswerRate::take`].
    pub answers: u64,
}

/// An id that has run out of tokens: a value of the THROTTLE map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct ThrottleEntry {
    /// When it has a token again.
    pub until: u64,
    /// The state for [`AnswerRate::take`].
    pub answers: u64,
}

/// The key of a trie whose entries are only ever matched whole: an [`Address`], or the words of a subject's key.
pub type TrieData = [u32; 4];

/// One TCP connection: the key of the FLOWS map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct FlowKey {
    /// The client's address.
    pub remote: Address,
    /// The address that it connected to.
    pub local: Address,
    /// The client's port.
    pub remote_port: u16,
    /// The listener's port.
    pub local_port: u16,
}

/// Dropped connections: a record of the DROPS ring, and each processor's value of the UNREPORTED map.
/// The daemon reads that too, so a batch that never fills is not lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct DropBatch {
    /// How many this processor has ever put in. The next goes to this place, modulo the length.
    pub count: u32,
    /// The connections.
    pub flows: [FlowKey; DropBatch::LEN],
}

impl DropBatch {
    /// How many connections share one write to the ring.
    pub const LEN: usize = 16;

    /// The connections in a record of the DROPS ring, which holds only `flows`.
    pub fn read_record(record: &[u8]) -> impl Iterator<Item = FlowKey> {
        record.as_chunks::<{ size_of::<FlowKey>() }>().0.iter().map(|flow| {
            let (words, _) = flow.as_chunks();
            let address = |start: usize| core::array::from_fn(|index| u32::from_ne_bytes(words[start + index]));
            let [a, b, c, d] = words[8];
            let (remote_port, local_port) = (u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d]));
            FlowKey { remote: address(0), local: address(4), remote_port, local_port }
        })
    }
}

/// What the kernel knows of a connection: a value of the FLOWS map.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Flow {
    /// The sequence number of its SYN.
    pub initial: u32,
    /// The sequence number at which its next request starts.
    pub next_request: u32,
    /// One of the constants of this type.
    pub state: u32,
    /// The [`Fields::tag`] of the subject whose block or revocation got its request dropped, or else zero.
    pub blocked_tag: u32,
    /// Not zero from its SYN until it has been counted as a new connection.
    pub is_uncounted: u64,
    /// When it stops being muted.
    pub muted_until: u64,
    /// The subject that it is tied to.
    pub subject: Fields,
}

impl Flow {
    /// The kernel does not know where requests start, and passes everything.
    pub const UNREAD: u32 = 0;
    /// `next_request` is certain.
    pub const FOLLOWED: u32 = 1;
    /// The request at `next_request` was dropped.
    pub const DROPPED: u32 = 2;
    /// The daemon is serving nothing on it, and expects its next request to be from `subject`.
    pub const TIED: u32 = 3;
    /// The daemon is serving nothing on it, and has run out of answers for its sender.
    pub const MUTED: u32 = 4;
    /// The same, but what is short enough to be a TLS alert or HTTP/2's control frames passes.
    pub const MUTED_BUT_FOR_CONTROL: u32 = 5;
}

/// An address on one of our ports: a key of DOORS, and the data of a key in the TRUSTED prefix trie.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct PortAndAddress {
    /// The listener's port. A trie always matches it whole.
    pub port: u32,
    /// Our own address, or a trusted proxy's.
    pub address: Address,
}

/// What each hook counts.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct HookCounters {
    /// Requests that were dropped.
    pub requests: u64,
    /// Their segments, TCP's copies included.
    pub segments: u64,
    /// Packets from a network that the operator has blocked.
    pub blocked_packets: u64,
    /// SYNs from a client that is shut out.
    pub shut_out_packets: u64,
    /// Attempts to connect from a client that is slowed, or over its rate of new connections.
    pub limited_packets: u64,
}

impl HookCounters {
    /// XDP's index in the COUNTERS map.
    pub const XDP: u32 = 0;
    /// The socket filter's.
    pub const FILTER: u32 = 1;
}
