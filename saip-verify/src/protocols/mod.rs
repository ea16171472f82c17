//! The protocols, each in a folder of its own.

mod apertoid;
pub mod saip;
pub mod user_agent;
mod web_bot_auth;

use crate::protocol::Protocol;

/// A request that uses several must pass them all, and is reported under the first.
pub static PROTOCOLS: &[&Protocol] = &[&saip::PROTOCOL, &apertoid::PROTOCOL, &web_bot_auth::PROTOCOL];
