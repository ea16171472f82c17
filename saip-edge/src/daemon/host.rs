//! What the daemon asks of the host before it serves: sockets and the kernel programs.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use saip_proxy::BoundSockets;
use socket2::Socket;

use crate::config::{Config, KernelMode, Listener};
use crate::kernel::{HookMode, Kernel, SubjectHasher};
use crate::state::Store;

pub fn bind(config: &Config) -> Result<Vec<BoundSockets>> {
    let mut inherited = inherited_sockets()?;
    let bind = |listener: &Arc<Listener>| {
        let wanted = listener.address;
        let is_wanted = |address: &SocketAddr| {
            *address == wanted
                || (address.port() == wanted.port() && address.ip().is_unspecified() && wanted.ip().is_unspecified())
        };
        match inherited.extract_if(.., |(address, _)| is_wanted(address)).next() {
            Some((address, socket)) => BoundSockets::inherit(socket, address),
            None => BoundSockets::new(wanted, config.workers, config.has_ipv4_on(wanted.port())),
        }
    };
    let bound = config.listeners.iter().map(bind).collect::<Result<_, _>>()?;
    match inherited.first() {
        Some((address, _)) => {
            bail!("the service manager has passed a socket on {address}, and no [[listen]] has that address")
        }
        None => Ok(bound),
    }
}

/// Those of systemd's socket activation.
fn inherited_sockets() -> Result<Vec<(SocketAddr, Socket)>> {
    let mut passed = listenfd::ListenFd::from_env();
    let listeners = (0..passed.len()).filter_map(|index| passed.take_tcp_listener(index).transpose());
    listeners
        .map(|listener| listener.and_then(|listener| Ok((listener.local_addr()?, listener.into()))))
        .collect::<Result<_, _>>()
        .context("cannot use a socket that the service manager has passed")
}

/// The inner error says why the daemon goes on without the kernel programs.
pub fn start_kernel(
    config: &Config,
    store: &Store,
    hasher: &SubjectHasher,
    bound: &[BoundSockets],
) -> Result<Result<Kernel, String>> {
    let mode = config.kernel.mode;
    if mode == KernelMode::Off {
        return Ok(Err("kernel.mode is \"off\"".into()));
    }
    let listeners = Vec::from_iter(config.listeners.iter().map(Arc::as_ref).zip(bound));
    let kernel = match Kernel::start(config, store.rule_count()?, hasher, &listeners, Vec::new()) {
        Ok(kernel) => kernel,
        Err(reason) if mode == KernelMode::Require => bail!("kernel.mode is \"require\", but {reason}"),
        Err(reason) => {
            tracing::warn!("the daemon enforces every rule itself, without the kernel programs: {reason}");
            return Ok(Err(reason));
        }
    };
    tracing::info!("the socket filter is attached");
    for hook in kernel.xdp_hooks() {
        let (interface, reason) = (&hook.interface, hook.reason.as_deref().unwrap_or_default());
        match hook.mode {
            HookMode::Native => tracing::info!("XDP is attached to {interface}"),
            HookMode::Generic => tracing::warn!("XDP is attached to {interface} in the slower generic mode: {reason}"),
            HookMode::Off if mode == KernelMode::Require => {
                bail!("kernel.mode is \"require\", but XDP cannot attach to {interface}: {reason}")
            }
            HookMode::Off => {
                tracing::warn!("XDP cannot attach to {interface}, so the socket filter works alone: {reason}")
            }
        }
    }
    Ok(Ok(kernel))
}
