//! A signed request that is being performed.

use rusqlite::Connection;
use saip_proto::PublicKey;
use saip_proto::registry::Envelope;

use crate::problem::{Answer, refuse};
use crate::registry::Registry;

/// A signed request, in its transaction.
pub struct Call<'a> {
    pub registry: &'a Registry,
    pub database: &'a Connection,
    pub signer: PublicKey,
    pub envelope: &'a Envelope,
}

impl Call<'_> {
    pub fn require_operator(&self) -> Answer<()> {
        if self.signer == self.registry.key.public_key() {
            Ok(())
        } else {
            Err(refuse(403, "only the registry's own key may do this"))
        }
    }
}
