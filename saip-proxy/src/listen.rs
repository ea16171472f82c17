//! Listening sockets. Each worker has its own, and the kernel spreads connections over them.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

pub const BACKLOG: i32 = 4096;
/// Bounds the kernel's memory for a client that does not read, and makes a slow one's progress visible.
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// The sockets of one `[[listen]]`. They are bound, and listen only once their filter is attached.
pub struct BoundSockets {
    /// With the port that was given, if the configuration says 0.
    pub address: SocketAddr,
    pub sockets: Vec<Socket>,
    /// Whether it is one that the service manager holds, and that outlives the daemon.
    pub is_inherited: bool,
}

/// One worker's copy of its socket.
pub struct ListenSocket {
    pub(crate) listener: TcpListener,
    pub(crate) is_inherited: bool,
}

impl BoundSockets {
    /// `[::]` takes IPv4 too, unless `is_v6_only`.
    pub fn new(address: SocketAddr, workers: usize, is_v6_only: bool) -> io::Result<Self> {
        // A socket that shares its port would join another daemon's without a word, so ask without first.
        let alone = bind(address, is_v6_only, false)?;
        Self::sharing_port(alone.local_addr()?.as_socket().unwrap_or(address), workers, is_v6_only)
    }

    /// The same on a port that another daemon of this user has, and is about to leave.
    pub fn sharing_port(address: SocketAddr, workers: usize, is_v6_only: bool) -> io::Result<Self> {
        let sockets = (0..workers).map(|_| bind(address, is_v6_only, true)).collect::<io::Result<_>>()?;
        Ok(Self { address, is_inherited: false, sockets })
    }

    pub fn inherit(socket: Socket, address: SocketAddr) -> io::Result<Self> {
        tune(&socket)?;
        socket.set_nonblocking(true)?;
        // A daemon that was killed has left its filter there. Without one this fails, which is as good.
        let _ = socket.detach_filter();
        Ok(Self { address, is_inherited: true, sockets: vec![socket] })
    }

    /// Whether they leave IPv4 to others.
    pub fn is_v6_only(&self) -> bool {
        self.address.is_ipv6() && self.sockets.iter().all(|socket| socket.only_v6().unwrap_or(false))
    }

    /// Adds sockets until each worker has its own, as far as that is allowed. None is ever removed, since that would reset
    /// the connections in its backlog.
    pub fn widen(&mut self, workers: usize) {
        let (wanted, is_v6_only) = (if self.is_inherited { 0 } else { workers }, self.is_v6_only());
        self.sockets.extend((self.sockets.len()..wanted).map_while(|_| bind(self.address, is_v6_only, true).ok()));
    }

    /// It does no harm if they listen already.
    pub fn listen(&self) -> io::Result<()> {
        let listening = self.sockets.iter().try_for_each(|socket| socket.listen(BACKLOG));
        listening.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {}: {error}", self.address)))
    }

    /// Each worker's. Every worker gets a socket, and every socket a worker. A socket stays open until both it and its
    /// copies are dropped.
    pub fn copies(&self, workers: usize) -> io::Result<Vec<Vec<ListenSocket>>> {
        let mut copies = Vec::from_iter((0..workers).map(|_| Vec::new()));
        for (turn, socket) in self.sockets.iter().cycle().take(workers.max(self.sockets.len())).enumerate() {
            let listener = socket.try_clone()?.into();
            copies[turn % workers].push(ListenSocket { listener, is_inherited: self.is_inherited });
        }
        Ok(copies)
    }
}

fn bind(address: SocketAddr, is_v6_only: bool, shares_port: bool) -> io::Result<Socket> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(is_v6_only)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shares_port)?;
        tune(&socket)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    bind().map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => "; stop what is using it, or choose another port",
            io::ErrorKind::PermissionDenied => {
                "; a port below 1024 needs CAP_NET_BIND_SERVICE, which in a container even root may lack"
            }
            io::ErrorKind::AddrNotAvailable => "; this host does not have that address",
            _ => "",
        };
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}{fix}"))
    })
}

/// Accepted sockets inherit these.
fn tune(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_mins(5)))
}
