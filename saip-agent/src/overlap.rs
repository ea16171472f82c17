//! The time in which an agent has an old key and a new one.

use saip_proto::{KeyVersion, Rotation};

use crate::{Error, Headers, stamp};

/// A verifier's clock may be this far ahead, and it refuses the old key once its own time has passed.
const CLOCK_SKEW: u64 = 300;

/// Every verifier knows the old key, so that one signs while `SAIP-Key-Version` has them fetch the new.
#[derive(Debug)]
pub struct Overlap<Key> {
    old: Box<Key>,
    rotation: Rotation,
    until: u64,
}

impl<Key> Overlap<Key> {
    pub fn new(new: Option<&KeyVersion>, old: Key, version: Option<KeyVersion>, until: u64) -> Result<Self, Error> {
        let (new, version) = new.cloned().zip(version).filter(|(new, old)| new != old).ok_or(Error::Versions)?;
        Ok(Self { old: Box::new(old), rotation: Rotation { new, fallback: Some((version, until)) }, until })
    }

    /// The old key, if it is the one to sign with now.
    pub fn old_key(&self) -> Option<&Key> {
        (stamp::now() + CLOCK_SKEW < self.until).then_some(&self.old)
    }
}

/// `SAIP`, and `SAIP-Key-Version` for a key that has a version.
pub fn headers<Key>(saip: String, version: Option<&KeyVersion>, overlap: Option<&Overlap<Key>>) -> Headers {
    let rotation = overlap.map(|overlap| overlap.rotation.to_string()).or_else(|| version.map(KeyVersion::to_string));
    [("SAIP", saip)].into_iter().chain(rotation.map(|value| ("SAIP-Key-Version", value))).collect()
}
