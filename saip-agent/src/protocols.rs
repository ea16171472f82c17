//! Signing with ApertoID and Web Bot Auth.

use http::{HeaderMap, Uri};
use saip_proto::apertoid::{self, Rollover};
use saip_proto::web_bot_auth::{AgentForm, Message, Signer};
use saip_proto::{PublicKey, Subject};

use crate::{Agent, Error, Headers, stamp};

impl Agent {
    /// The `ApertoID-Signature` header for one request. The id's vendor is its `d`, and the instance its `s`.
    pub fn apertoid_headers(&self, method: &str, target: &str, body: &[u8]) -> Result<Headers, Error> {
        let subject @ Subject { instance, .. } = self.id().subject();
        let domain = subject.domain().ok_or(Error::NoDomain)?;
        let fresh = (stamp::now(), &*stamp::random()?);
        let value = self.signing(|key| apertoid::sign(key, (domain, instance), fresh, (method, target, body)))?;
        Ok(vec![("ApertoID-Signature", value)])
    }

    /// The `prev` for the ApertoID record of the key that follows this one.
    pub fn hand_over(&self, new: &PublicKey) -> Result<Rollover, Error> {
        self.signing(|key| Rollover::sign(key, new))
    }

    /// The Web Bot Auth headers for one request. `directory` is its `Signature-Agent`, such as `https://acme.example`.
    pub fn web_bot_auth_headers(
        &self,
        method: &str,
        url: &Uri,
        body: &[u8],
        directory: Option<(&str, AgentForm)>,
    ) -> Result<Headers, Error> {
        let host = url.authority().ok_or(Error::NoHost)?.as_str();
        let target = [url.path()].into_iter().chain(url.query()).collect::<Vec<_>>().join("?");
        let message = Message {
            method,
            is_https: url.scheme_str() == Some("https"),
            host,
            target: &target,
            headers: &HeaderMap::new(),
        };
        let fresh = (stamp::now(), &*stamp::random()?);
        Ok(self.signing(|key| Signer { key, agent: directory }.headers(&message, body, fresh))??)
    }
}
