//! What the daemon asks of the host before it serves: sockets and the kernel programs.

use std::net::{Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use saip_proxy::BoundSockets;
use socket2::Socket;

use crate::config::{Config, KernelMode, Listener};
use crate::kernel::{HeldHook, HookMode, Kernel, SubjectHasher};
use crate::state::Store;
use crate::take_over::{HeldListener, HeldPage};

/// `held` are the sockets of a daemon that this one is to replace.
pub fn bind(config: &Config, mut held: Vec<HeldListener>) -> Result<Vec<BoundSockets>> {
    let held_ports = Vec::from_iter(held.iter().map(|(_, bound)| bound.address.port()));
    for (address, socket) in inherited_sockets()? {
        held.push((address, BoundSockets::inherit(socket, address)?));
    }
    let bind = |listener: &Arc<Listener>| {
        let (wanted, is_v6_only) = (listener.address, config.has_ipv4_on(listener.address.port()));
        let takes_any = |address: SocketAddr| address.port() == wanted.port() && address.ip().is_unspecified();
        let is_wanted = |(address, bound): &mut HeldListener| match bound.is_inherited {
            true => bound.address == wanted || (takes_any(bound.address) && takes_any(wanted)),
            false => *address == wanted && (wanted.ip() != Ipv6Addr::UNSPECIFIED || bound.is_v6_only() == is_v6_only),
        };
        match held.extract_if(.., is_wanted).next() {
            Some((_, mut bound)) => {
                bound.widen(config.workers);
                Ok(bound)
            }
            None if held_ports.contains(&wanted.port()) => {
                BoundSockets::sharing_port(wanted, config.workers, is_v6_only)
            }
            None => BoundSockets::new(wanted, config.workers, is_v6_only),
        }
    };
    let bound = config.listeners.iter().map(bind).collect::<Result<_, _>>()?;
    match held.iter().find(|(_, bound)| bound.is_inherited) {
        Some((_, BoundSockets { address, .. })) => {
            bail!("the service manager has passed a socket on {address}, and no [[listen]] has that address")
        }
        None => Ok(bound),
    }
}

/// The socket of `admin.http` or of the dashboard, with the address that the configuration gives it.
pub fn bind_page(wanted: Option<SocketAddr>, held: &mut Vec<HeldPage>, purpose: &str) -> Result<Option<HeldPage>> {
    let Some(wanted) = wanted else { return Ok(None) };
    if let Some(page) = held.extract_if(.., |(address, _)| *address == wanted).next() {
        return Ok(Some(page));
    }
    let listener = TcpListener::bind(wanted).with_context(|| format!("cannot listen on {wanted} for {purpose}"))?;
    listener.set_nonblocking(true)?;
    Ok(Some((wanted, listener)))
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
    hooks: Vec<HeldHook>,
) -> Result<Result<Kernel, String>> {
    let mode = config.kernel.mode;
    if mode == KernelMode::Off {
        return Ok(Err("kernel.mode is \"off\"".into()));
    }
    let listeners = Vec::from_iter(config.listeners.iter().map(Arc::as_ref).zip(bound));
    let kernel = match Kernel::start(config, store.rule_count()?, hasher, &listeners, hooks) {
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
