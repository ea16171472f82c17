//! Packets made by hand, and the XDP program's verdict on them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use aya::programs::{TestRun, TestRunOptions, Xdp, loaded_programs};
use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use socket2::{Domain, Protocol, Socket, Type};

use crate::namespace::{SERVER, SERVER_V6};
use crate::site::{PORT, Site};

const XDP_DROP: u32 = 1;
const RAW_IP: i32 = 255;

/// One TCP segment from a client.
#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub sequence: u32,
    /// `None` for a SYN.
    pub data: Option<&'a [u8]>,
}

impl<'a> Segment<'a> {
    /// A SYN to the site.
    pub fn syn(source: &str, port: u16) -> Self {
        let source = SocketAddr::new(source.parse().unwrap(), port);
        let server = if source.is_ipv4() { SERVER } else { SERVER_V6 };
        Self { source, destination: SocketAddr::new(server.parse().unwrap(), PORT), sequence: 1000, data: None }
    }

    /// The first data after this SYN.
    pub fn then(self, data: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { sequence: self.sequence + 1, data: Some(data.as_ref()), ..self }
    }

    /// From the IP header on.
    pub fn packet(&self) -> Vec<u8> {
        let ip: PacketBuilderStep<IpHeaders> = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
            _ => panic!("the addresses are of two families"),
        };
        let tcp = ip.tcp(self.source.port(), self.destination.port(), self.sequence, 65_535);
        let mut packet = Vec::new();
        if self.data.is_some() { tcp.ack(1) } else { tcp.syn() }
            .write(&mut packet, self.data.unwrap_or_default())
            .unwrap();
        packet
    }

    pub fn frame(&self) -> Vec<u8> {
        let kind: [u8; 2] = if self.source.is_ipv4() { [0x08, 0x00] } else { [0x86, 0xdd] };
        [&[2; 12][..], &kind, &self.packet()].concat()
    }

    /// Sends it from this thread's namespace, whatever its source.
    pub fn send(&self) {
        self.send_raw(&self.packet());
    }

    /// For IPv4. The kernel fills in each fragment's length and checksum.
    pub fn send_in_fragments(&self) {
        let packet = self.packet();
        let (header, pieces) = (&packet[..20], packet[20..].chunks(128));
        for (number, piece) in pieces.clone().enumerate() {
            let more = if number + 1 < pieces.len() { 0x2000 } else { 0 };
            let place = (more | (number as u16 * 16)).to_be_bytes();
            self.send_raw(&[&header[..4], &[0, 7], &place, &header[8..], piece].concat());
        }
    }

    fn send_raw(&self, packet: &[u8]) {
        let socket =
            Socket::new(Domain::for_address(self.destination), Type::RAW, Some(Protocol::from(RAW_IP))).unwrap();
        socket.send_to(packet, &SocketAddr::new(self.destination.ip(), 0).into()).unwrap();
    }
}

/// The XDP program of a running edge, with its maps.
pub struct Program(Xdp);

impl Program {
    pub fn of(site: &Site) -> Self {
        let id = site.xdp_program().unwrap();
        let info = loaded_programs().flatten().find(|info| info.id() == id).unwrap();
        Self(Xdp::from_program_info(info, "saip_xdp".into(), aya_obj::programs::XdpAttachType::Interface).unwrap())
    }

    pub fn drops(&self, frame: &[u8]) -> bool {
        self.run(frame, 1).0
    }

    /// Whether it dropped the frame the last time, and the mean time that the kernel saw it take.
    pub fn run(&self, frame: &[u8], repeat: u32) -> (bool, Duration) {
        let result = self.0.test_run(TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() }).unwrap();
        (result.return_value == XDP_DROP, result.duration)
    }
}
