//! What comes before the IP header in an interface's packets.

use std::io;

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netdevice, recv, send, socket_with};
use saip_common::maps::MAX_BARE_INTERFACES;

const RTM_NEWLINK: u16 = 16;
const RTM_GETLINK: u16 = 18;
const NLM_F_REQUEST: u16 = 1;
const ARPHRD_ETHER: u16 = 1;
const ARPHRD_LOOPBACK: u16 = 772;
/// WireGuard and TUN devices.
const ARPHRD_NONE: u16 = 0xfffe;

/// The framing of the interfaces that XDP is wanted on.
#[derive(Default)]
pub struct Framings {
    /// The indexes of those that have no header, and zeros.
    pub bare: [u32; MAX_BARE_INTERFACES],
    /// Those whose packets XDP cannot read, each with the reason.
    unreadable: Vec<(String, String)>,
}

impl Framings {
    /// One that cannot be asked about is taken for Ethernet. If it does not exist, attaching says so.
    pub fn of(interfaces: &[String]) -> Self {
        let mut framings = Self::default();
        for name in interfaces {
            let reason = match (link(name), framings.bare.iter_mut().find(|index| **index == 0)) {
                (Err(_) | Ok((_, ARPHRD_ETHER | ARPHRD_LOOPBACK)), _) => continue,
                (Ok((index, ARPHRD_NONE)), Some(free)) => {
                    *free = index;
                    continue;
                }
                (Ok((_, ARPHRD_NONE)), None) => {
                    format!("it has no Ethernet header, and XDP reads at most {MAX_BARE_INTERFACES} such interfaces")
                }
                (Ok((_, kind)), _) => format!("its packets are neither Ethernet nor bare IP (link type {kind})"),
            };
            framings.unreadable.push((name.clone(), reason));
        }
        framings
    }

    pub fn require_readable(&self, interface: &str) -> Result<(), String> {
        self.unreadable.iter().find(|(name, _)| name == interface).map_or(Ok(()), |(_, reason)| Err(reason.clone()))
    }
}

pub fn index_of(name: &str) -> io::Result<u32> {
    link(name).map(|(index, _)| index)
}

/// Its index and link type. `/sys` would give those of the namespace that mounted it.
fn link(name: &str) -> io::Result<(u32, u16)> {
    let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    let index = netdevice::name_to_index(&socket, name)?;
    // An `nlmsghdr` and an `ifinfomsg`, of 16 bytes each. The rest of the answer is not read.
    let mut message = [0; 32];
    message[..4].copy_from_slice(&32_u32.to_ne_bytes());
    message[4..6].copy_from_slice(&RTM_GETLINK.to_ne_bytes());
    message[6..8].copy_from_slice(&NLM_F_REQUEST.to_ne_bytes());
    message[20..24].copy_from_slice(&index.to_ne_bytes());
    send(&socket, &message, SendFlags::empty())?;
    recv(&socket, &mut message, RecvFlags::DONTWAIT)?;
    let field = |at: usize| u16::from_ne_bytes([message[at], message[at + 1]]);
    if field(4) == RTM_NEWLINK { Ok((index, field(18))) } else { Err(io::ErrorKind::NotFound.into()) }
}
