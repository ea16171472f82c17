//! A nonce as the cache and the journal hold it.

#[derive(Clone, Copy, Debug)]
pub struct Nonce {
    /// A keyed hash of the id and the nonce. A shard uses its low 52 bits.
    pub fingerprint: u64,
    pub ts: u64,
    pub owner: Owner,
}

/// Who is charged for a nonce: sixteen bits of keyed hash for the domain, and sixteen for the instance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Owner(pub u32);

impl Owner {
    const SELF_ASSERTED: u16 = 0;

    pub fn new(domain: u16, instance: u16) -> Self {
        Self(u32::from(domain.max(Self::SELF_ASSERTED + 1)) << 16 | u32::from(instance))
    }

    /// All self-asserted keys count as one domain.
    pub fn self_asserted(key: u16) -> Self {
        Self(key.into())
    }

    pub fn is_self_asserted(self) -> bool {
        self.domain() == Self::SELF_ASSERTED
    }

    pub fn domain(self) -> u16 {
        (self.0 >> 16) as u16
    }
}
