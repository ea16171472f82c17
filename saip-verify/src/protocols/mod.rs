//! The protocols, each in a folder of its own.

mod apertoid;
pub mod privacy_pass;
pub mod saip;
pub mod user_agent;
mod web_bot_auth;

use http::HeaderMap;

use crate::protocol::Protocol;

/// A request that uses several must pass them all, and is reported under the first.
pub static PROTOCOLS: &[&Protocol] =
    &[&saip::PROTOCOL, &apertoid::PROTOCOL, &web_bot_auth::PROTOCOL, &privacy_pass::PROTOCOL];

/// The protocols whose first header a request has. Every request is asked this, and one pass over its names costs
/// less than hashing each protocol's.
pub fn used_in(headers: &HeaderMap) -> impl Iterator<Item = &'static Protocol> + use<> {
    let mut used = 0_u32;
    for name in headers.keys() {
        let name = name.as_str();
        let is_used = |protocol: &&Protocol| protocol.headers[0] == name && protocol.has_scheme_in(headers);
        used |= PROTOCOLS.iter().position(is_used).map_or(0, |place| 1 << place);
    }
    PROTOCOLS.iter().enumerate().filter(move |(place, _)| used >> place & 1 == 1).map(|(_, protocol)| *protocol)
}
