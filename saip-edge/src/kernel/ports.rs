//! Tells the programs which ports are ours and whom each trusts, and attaches the socket filter.

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, MapData, MapError};
use aya::programs::SocketFilter;
use saip_common::maps::{PortAndAddress, Settings};
use saip_proxy::BoundSockets;

use super::layout::{address, prefix_len};
use super::load::{ENTRY, take_map};
use crate::config::{Listener, Role};

pub struct Ports {
    settings: Array<MapData, Settings>,
    trusted: LpmTrie<MapData, PortAndAddress, u8>,
    /// What `trusted` holds.
    proxies: Vec<(u16, ipnet::IpNet)>,
}

impl Ports {
    pub fn new(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self { settings: take_map(ebpf, "SETTINGS")?, trusted: take_map(ebpf, "TRUSTED")?, proxies: Vec::new() })
    }

    /// Proxies come before ports, so that none is ever judged as a client.
    pub fn set(&mut self, listeners: &[(&Listener, &BoundSockets)]) -> Result<(), MapError> {
        let (mut settings, mut proxies) = (Settings { ports: [0; _], ..self.settings.get(&0, 0)? }, Vec::new());
        for (listener, bound) in listeners.iter().filter(|(listener, _)| is_filtered(listener)) {
            settings.add_port(bound.address.port());
            proxies.extend(listener.settings.trusted_proxies.iter().map(|it| (bound.address.port(), it.trunc())));
        }
        proxies.sort_unstable();
        proxies.dedup();
        let key = |&(port, network): &(u16, ipnet::IpNet)| {
            let peer = PortAndAddress { port: port.into(), address: address(network.addr()) };
            Key::new(prefix_len::<PortAndAddress>(&network), peer)
        };
        proxies.iter().try_for_each(|proxy| self.trusted.insert(&key(proxy), 1, 0))?;
        self.settings.set(0, settings, 0)?;
        let former = std::mem::replace(&mut self.proxies, proxies);
        let mut gone = former.iter().filter(|proxy| self.proxies.binary_search(proxy).is_err());
        gone.try_for_each(|proxy| self.trusted.remove(&key(proxy)))
    }
}

/// The connections that are open keep what they have.
pub fn attach_filter(ebpf: &Ebpf, listeners: &[(&Listener, &BoundSockets)]) -> Result<()> {
    let filter: &SocketFilter = ebpf.program(ENTRY).context(ENTRY)?.try_into()?;
    for (listener, socket) in
        listeners.iter().flat_map(|(it, bound)| bound.sockets.iter().map(move |socket| (it, socket)))
    {
        if is_filtered(listener) {
            filter.attach(socket)?;
        } else {
            // Without a filter this fails, which is as good.
            let _ = socket.detach_filter();
        }
    }
    Ok(())
}

fn is_filtered(listener: &Listener) -> bool {
    matches!(listener.role, Role::Proxy)
}
