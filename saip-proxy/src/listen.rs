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
    /// Whether they are copies of one that the service manager holds, and that outlives the daemon.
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
        let bind = |address: SocketAddr, shares_port| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            if address.is_ipv6() {
                socket.set_only_v6(is_v6_only)?;
            }
            socket.set_reuse_address(true)?;
            socket.set_reuse_port(shares_port)?;
            tune(&socket)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let bind_all = || -> io::Result<Self> {
            // A socket that shares its port would join another daemon's without a word, so ask without first.
            let alone = bind(address, false)?;
            let address = alone.local_addr()?.as_socket().unwrap_or(address);
            Ok(Self {
                address,
                is_inherited: false,
                sockets: (0..workers).map(|_| bind(address, true)).collect::<io::Result<_>>()?,
            })
        };
        bind_all().map_err(|error| {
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

    pub fn inherit(socket: &Socket, address: SocketAddr, workers: usize) -> io::Result<Self> {
        tune(socket)?;
        socket.set_nonblocking(true)?;
        // A daemon that was killed has left its filter there. Without one this fails, which is as good.
        let _ = socket.detach_filter();
        Ok(Self {
            address,
            is_inherited: true,
            sockets: (0..workers).map(|_| socket.try_clone()).collect::<io::Result<_>>()?,
        })
    }

    /// It does no harm if they listen already.
    pub fn listen(&self) -> io::Result<()> {
        let listening = self.sockets.iter().try_for_each(|socket| socket.listen(BACKLOG));
        listening.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {}: {error}", self.address)))
    }

    /// One for each worker. A socket stays open until both it and its copy are dropped.
    pub fn copies(&self) -> io::Result<Vec<ListenSocket>> {
        let copy = |socket: &Socket| {
            Ok(ListenSocket { listener: socket.try_clone()?.into(), is_inherited: self.is_inherited })
        };
        self.sockets.iter().map(copy).collect()
    }
}

/// Accepted sockets inherit these.
fn tune(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_mins(5)))
}
