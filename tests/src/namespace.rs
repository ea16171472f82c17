//! Network namespaces, which vanish with the test. Making one needs root.

use std::fs::File;
use std::os::fd::AsFd;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::process::{Process, run, system};

/// The two ends of a [`Wire`].
pub const SERVER: &str = "198.51.100.1";
pub const CLIENT: &str = "198.51.100.2";
pub const SERVER_V6: &str = "2001:db8::1";
pub const CLIENT_V6: &str = "2001:db8:0:1::2";

pub struct Namespace(Process);

/// A server and a client, each with an `eth0` that is one end of a veth pair.
pub struct Wire {
    pub server: Namespace,
    pub client: Namespace,
}

pub fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
}

impl Default for Namespace {
    fn default() -> Self {
        require_root();
        let holder =
            Process::start(system("unshare", "--net sh -c").arg("ip link set lo up && echo is ready && exec cat"));
        holder.logged("is read");
        Self(holder)
    }
}

impl Namespace {
    /// Moves this thread in, and with it the threads and programs that it starts from now on.
    pub fn enter(&self) {
        let file = File::open(format!("/proc/{}/ns/net", self.0.id())).unwrap();
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Does `work` inside. The sockets that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            self.enter();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }

    /// The process by which `ip` can name it.
    pub fn holder(&self) -> u32 {
        self.0.id()
    }

    pub fn ip(&self, arguments: &str) -> String {
        self.run(|| run(&mut system("ip", arguments))).unwrap_or_else(|error| panic!("ip {arguments}: {error}"))
    }
}

impl Default for Wire {
    fn default() -> Self {
        let (server, client) = (Namespace::default(), Namespace::default());
        server.ip(&format!("link add eth0 type veth peer name eth0 netns {}", client.0.id()));
        for (side, v4, v6) in [(&server, SERVER, SERVER_V6), (&client, CLIENT, CLIENT_V6)] {
            side.ip(&format!("address add {v4}/24 dev eth0"));
            side.ip(&format!("address add {v6}/48 dev eth0 nodad"));
            side.ip("link set eth0 up");
        }
        Self { server, client }
    }
}
