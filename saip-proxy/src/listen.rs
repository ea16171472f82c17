//! Listening sockets. Each worker has its own, and the kernel spreads connections over them.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::{Door, session};

const BACKLOG: i32 = 4096;
/// How many connections are accepted before the worker's other tasks get a turn.
const ACCEPTS_IN_A_ROW: usize = 32;
/// Bounds the kernel's memory for a client that does not read, and makes a slow one's progress visible.
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// The sockets of one `[[listen]]`. They are bound, and listen only once their filter is attached.
pub struct Bound {
    /// With the port that was given, if the configuration says 0.
    pub address: SocketAddr,
    pub sockets: Vec<Socket>,
    /// Whether they are copies of one that the service manager holds, and that outlives the daemon.
    pub is_inherited: bool,
}

impl Bound {
    /// `[::]` takes IPv4 too, unless `is_v6_only`.
    pub fn new(address: SocketAddr, workers: usize, is_v6_only: bool) -> Result<Self> {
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
                io::ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
                io::ErrorKind::AddrNotAvailable => "; this host does not have that address",
                _ => "",
            };
            anyhow!("cannot listen on {address}: {error}{fix}")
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

    pub fn listen(self) -> Result<Vec<TcpListener>> {
        let listen = |socket: Socket| socket.listen(BACKLOG).map(|()| socket.into());
        self.sockets
            .into_iter()
            .map(listen)
            .collect::<io::Result<_>>()
            .map_err(|error| anyhow!("cannot listen on {}: {error}", self.address))
    }
}

/// Accepted sockets inherit these.
fn tune(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_mins(5)))
}

/// Serves a listener until `stopping` is set.
pub async fn accept_all(
    door: Rc<Door>,
    listener: tokio::net::TcpListener,
    is_inherited: bool,
    mut stopping: watch::Receiver<bool>,
) {
    let serve = async {
        for count in 1_usize.. {
            match listener.accept().await {
                Ok((stream, peer)) => admit(&door, stream, peer),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if door.worker.troubles.overload.admits() {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    door.worker.registry.evict();
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
            if count.is_multiple_of(ACCEPTS_IN_A_ROW) {
                tokio::task::yield_now().await;
            }
        }
    };
    tokio::select! {
        () = serve => {}
        _ = stopping.wait_for(|is_stopping| *is_stopping) => {}
    }
    // Closing the socket would reset the connections that are already made. On an inherited one they wait for the next daemon.
    let (Ok(listener), false) = (listener.into_std(), is_inherited) else { return };
    for (stream, peer) in (0..BACKLOG).map_while(|_| listener.accept().ok()) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
            admit(&door, stream, peer);
        }
    }
}

fn admit(door: &Rc<Door>, stream: TcpStream, peer: SocketAddr) {
    let worker = &door.worker;
    let address = peer.ip().to_canonical();
    if door.listener.speaks_http() && worker.escalation.is_shut_out(address) && !door.listener.trusts(address) {
        // A reset leaves nothing behind. If this fails the socket is closed in the ordinary way.
        let _ = socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    } else if !worker.registry.make_room() {
        if worker.troubles.overload.admits() {
            tracing::warn!("a connection is refused, since every one is busy; raise limits.connections");
        }
    } else if let Ok(local) = stream.local_addr() {
        session::start(door.clone(), stream, (peer, local));
    }
}
