//! Loads the programs and their maps.

use anyhow::{Context, Result};
use aya::maps::{Array, Map, MapError, ProgramArray};
use aya::programs::SocketFilter;
use aya::{Ebpf, EbpfLoader};
use saip_common::maps::{AnswerRate, Settings};
use saip_common::subject::Secret;

use super::connections::{MAX_BUCKETS, rates};
use super::framing::Framings;
use super::networks::MAX_NETWORKS;
use crate::config::Config;

/// The program that the sockets hold.
pub const ENTRY: &str = "saip_entry";

/// `hashed` is the size of BLOCK.
pub fn load(config: &Config, hashed: u32, framings: &Framings, secret: &Secret) -> Result<Ebpf> {
    let level =
        if tracing::enabled!(tracing::Level::DEBUG) { aya_log::Level::Debug } else { aya_log::Level::Warn } as u8;
    let mut ebpf = EbpfLoader::new()
        // The programs read no kernel structure, so they need not parse the kernel's own BTF.
        .btf(None)
        .override_global(aya_log::LEVEL, &level, true)
        .map_max_entries("BLOCK", hashed)
        // The daemon bounds what these hold. Before Linux 6.13, an entry of a full trie cannot even be replaced.
        .map_max_entries("MORE_BLOCKS", u32::MAX)
        .map_max_entries("THROTTLE", u32::MAX)
        .map_max_entries("SHUT_OUT", u32::MAX)
        // Closed connections leave only when they are the oldest, so there is room for as many again.
        .map_max_entries("FLOWS", config.limits.connections.saturating_mul(2).clamp(1 << 12, 1 << 22) as u32)
        .map_max_entries("TRUSTED", u32::MAX)
        .map_max_entries("BLOCKED_NETS", MAX_NETWORKS as u32)
        .map_max_entries("SPARED_NETS", u32::MAX)
        .map_max_entries("CONNECTIONS", if config.kernel.new_connections.is_some() { MAX_BUCKETS } else { 1 })
        .load(saip_ebpf::object())?;

    let [client_connections, network_connections] = rates(config.kernel.new_connections);
    let settings = Settings {
        client_connections,
        network_connections,
        ports: [0; 1024],
        secret: *secret,
        answers: AnswerRate::per_second(config.kernel.answers_per_second),
        bare_interfaces: framings.bare,
    };
    Array::try_from(ebpf.map_mut("SETTINGS").context("SETTINGS")?)?.set(0, settings, 0)?;
    filter(&mut ebpf, ENTRY)?.load()?;
    let program = filter(&mut ebpf, "saip_filter")?;
    program.load()?;
    let program = program.fd()?.try_clone()?;
    ProgramArray::try_from(ebpf.map_mut("FILTER").context("FILTER")?)?.set(0, &program, 0)?;
    Ok(ebpf)
}

fn filter<'a>(ebpf: &'a mut Ebpf, name: &'static str) -> Result<&'a mut SocketFilter> {
    Ok(ebpf.program_mut(name).context(name)?.try_into()?)
}

/// Only for when the programs are loaded, since loading needs the map's descriptor.
pub fn take_map<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &'static str) -> Result<T> {
    Ok(ebpf.take_map(name).context(name)?.try_into()?)
}
