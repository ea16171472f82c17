//! The tests that load the kernel programs or make namespaces.

mod drops;
mod host;

use std::net::{IpAddr, SocketAddr};

use saip_tests::client::{Client, connect};
use saip_tests::edge::Edge;
use saip_tests::namespace::{SERVER, SERVER_V6, Wire};
use saip_tests::process::PATIENCE;

const XDP: &str = "kernel.interfaces = ['eth0']\n";
/// Skips the first step of the ladder.
const NO_ANSWERS: &str = "kernel.answers_per_second = 0\n";

/// An edge with the kernel programs at one end of a veth. The test's thread is at the other.
struct Site {
    edge: Edge,
    wire: Wire,
}

impl Site {
    fn start(settings: &str) -> Self {
        Self::on(Wire::default(), settings)
    }

    fn on(wire: Wire, settings: &str) -> Self {
        let settings = format!("listen.address = '[::]:8080'\nkernel.mode = 'require'\n{settings}");
        let mut edge = wire.server.run(|| Edge::start(&settings));
        edge.address.set_ip(SERVER.parse().unwrap());
        wire.client.enter();
        Self { edge, wire }
    }

    fn client_v6(&self) -> Client {
        let address = SocketAddr::new(SERVER_V6.parse::<IpAddr>().unwrap(), self.edge.address.port());
        Client::over(connect(None, address, PATIENCE).unwrap(), self.edge.is_tls)
    }

    /// The requests that XDP and the socket filter have dropped.
    fn dropped(&self) -> [u64; 2] {
        ["xdp", "socket_filter"].map(|hook| self.edge.count(&format!("/kernel/{hook}/dropped_requests")))
    }
}

/// Sends a request, and asserts that the only thing to come back is the reset that frees its connection.
#[track_caller]
fn assert_dropped(client: &mut Client, request: impl AsRef<[u8]>) {
    let answer = client.try_ask(request).map_err(|error| error.kind());
    assert_eq!(answer.map(|reply| reply.verdict()), Err(std::io::ErrorKind::ConnectionReset));
}
