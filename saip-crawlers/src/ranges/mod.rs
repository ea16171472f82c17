//! Published lists of addresses.

mod error;
mod formats;
mod spans;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

pub use self::error::RangeError;
use self::spans::Spans;

/// The addresses that a crawler calls from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeList {
    networks: Vec<IpNet>,
    v4: Spans,
    v6: Spans,
}

impl RangeList {
    /// Reads a published list, whose format is told by its content.
    ///
    /// One bad entry fails the whole list, because a partly read list would make impostors of real crawlers. So does
    /// a list that is empty, or so wide that it would confirm nearly anyone.
    pub fn parse(bytes: &[u8]) -> Result<Self, RangeError> {
        let list = Self::of(formats::read(bytes)?);
        if list.is_empty() {
            return Err(RangeError::Empty);
        }
        list.check_width()?;
        Ok(list)
    }

    /// Takes the networks as they are, however few or wide.
    pub fn of(networks: impl IntoIterator<Item = IpNet>) -> Self {
        let mut networks: Vec<_> = networks.into_iter().map(canonical).collect();
        networks.sort_unstable();
        networks.dedup();
        let (mut v4, mut v6) = (Spans::default(), Spans::default());
        for network in &networks {
            match network {
                IpNet::V4(net) => v4.push(net.network().to_bits().into()..=net.broadcast().to_bits().into()),
                IpNet::V6(net) => v6.push(net.network().to_bits()..=net.broadcast().to_bits()),
            }
        }
        Self { networks, v4, v6 }
    }

    /// Whether the address is listed. An IPv4-mapped address counts as IPv4.
    pub fn contains(&self, address: IpAddr) -> bool {
        match address.to_canonical() {
            IpAddr::V4(address) => self.v4.contains(address.to_bits().into()),
            IpAddr::V6(address) => self.v6.contains(address.to_bits()),
        }
    }

    /// The networks as listed, sorted and without duplicates.
    pub fn networks(&self) -> &[IpNet] {
        &self.networks
    }

    pub fn len(&self) -> usize {
        self.networks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }

    fn check_width(&self) -> Result<(), RangeError> {
        for &network in &self.networks {
            let shortest = if network.addr().is_ipv4() { 8 } else { 19 };
            if network.prefix_len() < shortest {
                return Err(RangeError::WidePrefix { network, shortest });
            }
        }
        if self.v4.size() > 4 << (32 - 8) {
            return Err(RangeError::WideIpv4);
        }
        if self.v6.size() > 1 << (128 - 16) {
            return Err(RangeError::WideIpv6);
        }
        Ok(())
    }
}

/// Gives each network one spelling: without host bits, and as IPv4 if it is IPv4-mapped.
fn canonical(network: IpNet) -> IpNet {
    let network = network.trunc();
    if let IpNet::V6(v6) = network
        && let Some(address) = v6.addr().to_ipv4_mapped()
        && let Some(Ok(v4)) = v6.prefix_len().checked_sub(96).map(|len| Ipv4Net::new(address, len))
    {
        return v4.into();
    }
    network
}
