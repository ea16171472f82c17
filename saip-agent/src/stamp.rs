//! The time and the random bytes that go into a signature.

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use saip_proto::{Context, Stamp};
use zeroize::Zeroizing;

use crate::Error;

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// A new stamp, if the context is one that can be signed without ambiguity.
pub fn for_context(context: Context<'_>) -> Result<Stamp, Error> {
    if let Context::Smtp { helo: name } | Context::Phase(name) = context
        && (name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';'))
    {
        return Err(Error::Context);
    }
    Ok(Stamp::from_random(now(), &*random()?))
}

pub fn random<const LEN: usize>() -> Result<Zeroizing<[u8; LEN]>, Error> {
    let mut bytes = Zeroizing::new([0; LEN]);
    getrandom::fill(&mut *bytes).map_err(|error| Error::Random(io::Error::other(error.to_string())))?;
    Ok(bytes)
}
