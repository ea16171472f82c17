//! Tells systemd how the daemon is.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use sd_notify::NotifyState;

pub fn is_there() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn notify(state: NotifyState<'_>) {
    let socket = std::env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let sent = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => notify_abstract(name, &state),
        None => sd_notify::notify(&[state]),
    };
    if let Err(error) = sent {
        tracing::warn!("cannot tell the service manager how the daemon is: {error}");
    }
}

/// sd-notify takes the name of an abstract socket for a path.
fn notify_abstract(name: &[u8], state: &NotifyState<'_>) -> io::Result<()> {
    let address = SocketAddr::from_abstract_name(name)?;
    UnixDatagram::unbound()?.send_to_addr(format!("{state}\n").as_bytes(), &address).map(drop)
}
