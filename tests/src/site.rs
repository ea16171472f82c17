//! An edge at one end of a veth, with the caller's thread at the other.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

use crate::client::{Client, connect};
use crate::edge::Edge;
use crate::namespace::{SERVER, SERVER_V6, Wire};
use crate::process::{PATIENCE, run, system};

pub const PORT: u16 = 8080;

pub struct Site {
    pub edge: Edge,
    pub wire: Wire,
}

impl Site {
    /// It listens on every address and requires the kernel programs, unless `settings` say otherwise.
    pub fn start(settings: &str) -> Self {
        Self::on(Wire::default(), settings)
    }

    pub fn on(wire: Wire, settings: &str) -> Self {
        let mut edge = wire.server.run(|| Edge::start(&with_defaults(settings)));
        edge.address.set_ip(SERVER.parse().unwrap());
        wire.client.enter();
        Self { edge, wire }
    }

    pub fn reload(&self, settings: &str) {
        self.edge.reload(&with_defaults(settings));
    }

    /// Connects from one of the client's addresses, of either family.
    pub fn connect(&self, source: &str, patience: Duration) -> io::Result<TcpStream> {
        let source: IpAddr = source.parse().unwrap();
        let server = if source.is_ipv4() { SERVER } else { SERVER_V6 };
        connect(Some(source), SocketAddr::new(server.parse().unwrap(), PORT), patience)
    }

    pub fn client(&self, source: &str) -> Client {
        Client::over(self.connect(source, PATIENCE).unwrap(), self.edge.is_tls)
    }

    /// The requests that XDP and the socket filter have dropped.
    pub fn dropped(&self) -> [u64; 2] {
        ["xdp", "socket_filter"].map(|hook| self.edge.count(&format!("/kernel/{hook}/dropped_requests")))
    }

    /// The id of the XDP program on the server's `eth0`.
    pub fn xdp_program(&self) -> Option<u32> {
        let links: Value = serde_json::from_str(&self.wire.server.ip("-json link show eth0")).unwrap();
        links[0]["xdp"]["prog"]["id"].as_u64().map(|id| id as u32)
    }

    /// bpftool's account of one of the XDP program's maps.
    pub fn map(&self, name: &str) -> Value {
        self.maps().into_iter().find(|map| map["name"] == name).unwrap()
    }

    pub fn maps(&self) -> Vec<Value> {
        let program = bpftool(&format!("prog show id {}", self.xdp_program().unwrap()));
        program["map_ids"].as_array().unwrap().iter().map(|id| bpftool(&format!("map show id {id}"))).collect()
    }
}

pub fn bpftool(arguments: &str) -> Value {
    serde_json::from_str(&run(system("bpftool", arguments).arg("--json")).unwrap()).unwrap_or_default()
}

fn with_defaults(settings: &str) -> String {
    let unless_set =
        |key: &str, value: &str| if settings.contains(key) { String::new() } else { format!("{key} = '{value}'\n") };
    unless_set("listen.address", &format!("[::]:{PORT}")) + &unless_set("kernel.mode", "require") + settings
}
