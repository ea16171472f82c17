//! Loads the programs, and attaches them. Closing their descriptors detaches them, so nothing
//! stays behind after `kill -9`.

use std::os::fd::BorrowedFd;

use anyhow::{Context, Result};
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, Map, MapError};
use aya::programs::{ProgramError, SocketFilter, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use ipnet::IpNet;
use rustix::io::Errno;
use saip_common::maps::{AnswerRate, Settings, TrustedPeer};
use saip_common::subject::Secret;
use serde::{Deserialize, Serialize};

use super::{address, diagnosis};
use crate::config::Config;
use crate::policy::MAX_THROTTLED;

/// A listener that gets the socket filter.
pub struct Filtered<'a> {
    pub port: u16,
    pub sockets: Vec<BorrowedFd<'a>>,
    pub trusted_proxies: &'a [IpNet],
}

/// XDP on one interface.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct XdpHook {
    pub interface: String,
    pub mode: HookMode,
    /// Why the mode is not `native`.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HookMode {
    Native,
    Generic,
    Off,
}

pub fn load(config: &Config, secret: &Secret, listeners: &[Filtered<'_>]) -> Result<Ebpf> {
    let level =
        if tracing::enabled!(tracing::Level::DEBUG) { aya_log::Level::Debug } else { aya_log::Level::Warn } as u8;
    let proxies: usize = listeners.iter().map(|listener| listener.trusted_proxies.len()).sum();
    let mut ebpf = EbpfLoader::new()
        // The programs read no kernel structure, so they need not parse the kernel's own BTF.
        .btf(None)
        .override_global(aya_log::LEVEL, &level, true)
        .map_max_entries("BLOCK", config.kernel.max_subjects)
        .map_max_entries("THROTTLE", MAX_THROTTLED as u32)
        // Closed connections leave only when they are the oldest, so there is room for as many again.
        .map_max_entries("FLOWS", config.limits.connections.saturating_mul(2).clamp(1 << 12, 1 << 22) as u32)
        .map_max_entries("TRUSTED", proxies as u32 + 1)
        .load(saip_ebpf::object())?;

    let mut settings = Settings {
        ports: [0; 1024],
        secret: *secret,
        answers: AnswerRate::per_second(config.kernel.answers_per_second),
    };
    let mut trusted = LpmTrie::<_, TrustedPeer, u8>::try_from(ebpf.map_mut("TRUSTED").context("TRUSTED")?)?;
    for listener in listeners {
        settings.add_port(listener.port);
        for network in listener.trusted_proxies {
            let unused_bits = u32::from(network.max_prefix_len() - network.prefix_len());
            let peer = TrustedPeer { port: listener.port.into(), address: address(network.addr()) };
            trusted.insert(&Key::new(size_of::<TrustedPeer>() as u32 * 8 - unused_bits, peer), 1, 0)?;
        }
    }
    Array::try_from(ebpf.map_mut("SETTINGS").context("SETTINGS")?)?.set(0, settings, 0)?;
    filter(&mut ebpf)?.load()?;
    Ok(ebpf)
}

pub fn attach_filter(ebpf: &mut Ebpf, listeners: &[Filtered<'_>]) -> Result<()> {
    let filter = filter(ebpf)?;
    Ok(listeners.iter().flat_map(|listener| &listener.sockets).try_for_each(|socket| filter.attach(socket))?)
}

/// Attaches in the best mode that each interface allows. No other program is ever replaced.
pub fn attach_xdp(ebpf: &mut Ebpf, interfaces: &[String]) -> Vec<XdpHook> {
    if interfaces.is_empty() {
        return Vec::new();
    }
    let mut program = load_xdp(ebpf).map_err(|error| diagnosis::explain(&error, true));
    let attach = |interface: &String| {
        let (mode, reason) = match &mut program {
            Ok(program) => attach_to(program, interface),
            Err(reason) => (HookMode::Off, Some(reason.clone())),
        };
        XdpHook { interface: interface.clone(), mode, reason }
    };
    interfaces.iter().map(attach).collect()
}

fn attach_to(program: &mut Xdp, interface: &str) -> (HookMode, Option<String>) {
    let mut attach = |mode| {
        program.attach(interface, mode).map_err(|error| match (&error, diagnosis::errno(&error)) {
            (ProgramError::UnknownInterface { .. }, _) => "there is no such interface".to_owned(),
            (_, Some(Errno::BUSY | Errno::EXIST)) => "another XDP program holds the interface".to_owned(),
            (_, Some(Errno::OPNOTSUPP)) => "its driver has no native XDP".to_owned(),
            (_, Some(Errno::RANGE)) => "its MTU is too large for native XDP".to_owned(),
            _ => format!("{:#}", anyhow::Error::from(error)),
        })
    };
    match attach(XdpMode::Driver).map_err(|reason| (reason, attach(XdpMode::Skb))) {
        Ok(_) => (HookMode::Native, None),
        Err((reason, Ok(_))) => (HookMode::Generic, Some(reason)),
        Err((_, Err(reason))) => (HookMode::Off, Some(reason)),
    }
}

fn load_xdp(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    let program: &mut Xdp = ebpf.program_mut("saip_xdp").context("saip_xdp")?.try_into()?;
    program.load()?;
    Ok(program)
}

fn filter(ebpf: &mut Ebpf) -> Result<&mut SocketFilter> {
    Ok(ebpf.program_mut("saip_filter").context("saip_filter")?.try_into()?)
}

/// Only for when the programs are loaded, since loading needs the map's descriptor.
pub fn take_map<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &'static str) -> Result<T> {
    Ok(ebpf.take_map(name).context(name)?.try_into()?)
}
