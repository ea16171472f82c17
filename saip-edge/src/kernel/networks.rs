//! Keeps the BLOCKED_NETS and SPARED_NETS tries equal to the daemon's rules on addresses.

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, MapError};
use foldhash::HashMap;
use ipnet::IpNet;
use saip_common::maps::Address;
use saip_limits::clock::Now;
use saip_policy::{Access, NetworkRule};

use super::layout::{address, prefix_len, until};
use super::switches::SwitchMap;

/// The most blocked networks. A trie takes memory only for what it holds.
pub const MAX_NETWORKS: usize = 1 << 20;

/// Each network, with when its rule ends in Unix milliseconds.
type Entries = HashMap<IpNet, Option<u64>>;

pub struct Networks {
    blocked: Trie,
    spared: Trie,
}

struct Trie {
    map: LpmTrie<MapData, Address, u64>,
    held: Entries,
}

impl Networks {
    pub fn new(maps: [LpmTrie<MapData, Address, u64>; 2]) -> Self {
        let [blocked, spared] = maps.map(|map| Trie { map, held: Entries::default() });
        Self { blocked, spared }
    }

    /// In such an order that nothing is dropped meanwhile that both the old and new rules would serve.
    pub fn replace(&mut self, rules: &[NetworkRule], switches: &mut SwitchMap, now: Now) -> Result<(), MapError> {
        let (blocked, spared) = (
            entries(rules, |access| access == Access::Block, MAX_NETWORKS),
            entries(rules, Access::allows, usize::MAX),
        );
        self.spared.add(&spared, now)?;
        switches.set(|switches| switches.has_spared_networks = (!self.spared.held.is_empty()).into())?;
        self.blocked.keep_only(&blocked)?;
        self.blocked.add(&blocked, now)?;
        self.spared.keep_only(&spared)?;
        switches.set(|switches| {
            switches.has_blocked_networks = (!blocked.is_empty()).into();
            switches.has_spared_networks = (!spared.is_empty()).into();
        })
    }
}

impl Trie {
    fn add(&mut self, wanted: &Entries, now: Now) -> Result<(), MapError> {
        for (network, expires_ms) in wanted {
            if self.held.insert(*network, *expires_ms) != Some(*expires_ms) {
                self.map.insert(&key(network), until(*expires_ms, now), 0)?;
            }
        }
        Ok(())
    }

    fn keep_only(&mut self, wanted: &Entries) -> Result<(), MapError> {
        let mut stale = self.held.extract_if(|network, _| !wanted.contains_key(network));
        stale.try_for_each(|(network, _)| self.map.remove(&key(&network)))
    }
}

fn entries(rules: &[NetworkRule], picks: impl Fn(Access) -> bool, most: usize) -> Entries {
    let mut entries = Entries::default();
    for rule in rules.iter().filter(|rule| picks(rule.access)).take(most) {
        let expires_ms = entries.entry(rule.network).or_insert(rule.expires_ms);
        *expires_ms = expires_ms.zip(rule.expires_ms).map(|(first, second)| first.max(second));
    }
    entries
}

fn key(network: &IpNet) -> Key<Address> {
    Key::new(prefix_len::<Address>(network), address(network.addr()))
}
