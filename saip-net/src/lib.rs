//! The DNS and HTTP clients that the edge, the registry and `saip` share. It has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's programs use it")]

pub mod dns;
pub mod fetch;
pub mod registry;
pub mod seal;
pub mod web;

/// In Unix seconds.
pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub fn random<const LEN: usize>() -> anyhow::Result<zeroize::Zeroizing<[u8; LEN]>> {
    let mut bytes = zeroize::Zeroizing::new([0; LEN]);
    getrandom::fill(&mut *bytes).map_err(|error| anyhow::anyhow!("the system has no random bytes: {error}"))?;
    Ok(bytes)
}
