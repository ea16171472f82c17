//! MAC addresses that a record binds to its key.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::PublicKey;

/// A MAC address, written `XX:XX:XX:XX:XX:XX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mac([u8; 6]);

/// A record's `mac` and `mac-type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MacBinding {
    /// The address of a network interface.
    Real(Mac),
    /// The address that is derived from the key.
    Virtual(Mac),
}

/// A text is not a MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MAC address is of the form XX:XX:XX:XX:XX:XX")]
#[non_exhaustive]
pub struct MacError;

impl Mac {
    /// The virtual address of a master key.
    pub fn of_key(key: &PublicKey) -> Self {
        let hash = Sha256::digest(key.as_bytes());
        Self([hash[0] | 0x02, hash[1], hash[2], hash[3], hash[4], hash[5]])
    }
}

impl FromStr for Mac {
    type Err = MacError;

    fn from_str(text: &str) -> Result<Self, MacError> {
        let byte = |pair: &str| {
            let is_hex = pair.len() == 2 && pair.bytes().all(|digit| digit.is_ascii_hexdigit());
            u8::from_str_radix(pair, 16).ok().filter(|_| is_hex)
        };
        let bytes: Option<Vec<u8>> = text.split(':').map(byte).collect();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(MacError)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02X}")).join(":"))
    }
}

impl MacBinding {
    /// The address.
    pub fn mac(self) -> Mac {
        let (Self::Real(mac) | Self::Virtual(mac)) = self;
        mac
    }

    /// The value of `mac-type`.
    pub fn kind(self) -> &'static str {
        if matches!(self, Self::Real(_)) { "real" } else { "virtual" }
    }

    /// What `mac_proof` covers.
    pub(crate) fn attested(self, ts: &str, nonce: &str) -> Vec<u8> {
        [self.kind().as_bytes(), &self.mac().0, ts.as_bytes(), nonce.as_bytes()].concat()
    }
}
