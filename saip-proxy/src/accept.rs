//! Accepts a listener's connections, as far as there is room for them.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::connection::Endpoints;
use crate::handler::Handler;
use crate::listen::{BACKLOG, ListenSocket};
use crate::session;

/// How many connections are accepted before the worker's other tasks get a turn. The backlog takes no notice of
/// who is calling, so it is better emptied, and the handshakes queued by the handler.
const ACCEPTS_IN_A_ROW: usize = 128;

/// Serves a listener until `stopping` is set.
pub async fn accept_all(
    handler: Rc<impl Handler>,
    socket: ListenSocket,
    mut stopping: watch::Receiver<bool>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(socket.listener)?;
    let own = Some(listener.local_addr()?).filter(|address| !address.ip().to_canonical().is_unspecified());
    let serve = async {
        for count in 1_usize.. {
            match listener.accept().await {
                Ok((stream, peer)) => admit(&handler, stream, peer, own),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if handler.server().error_log.overload.admits() {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    handler.server().connections.evict();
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
    let (Ok(listener), false) = (listener.into_std(), socket.is_inherited) else { return Ok(()) };
    for (stream, peer) in (0..BACKLOG).map_while(|_| listener.accept().ok()) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
            admit(&handler, stream, peer, own);
        }
    }
    Ok(())
}

/// `own` is the listener's address, unless it takes any.
fn admit(handler: &Rc<impl Handler>, stream: TcpStream, peer: SocketAddr, own: Option<SocketAddr>) {
    let server = handler.server();
    if handler.rejects(peer.ip().to_canonical()) {
        // A reset leaves nothing behind. If this fails the socket is closed in the ordinary way.
        let _ = socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    } else if !server.connections.make_room() {
        if server.error_log.overload.admits() {
            tracing::warn!("a connection is refused, since every one is busy; raise limits.connections");
        }
    } else if let Some(local) = own.or_else(|| stream.local_addr().ok()) {
        session::start(handler.clone(), stream, Endpoints::new(peer, local));
    }
}
