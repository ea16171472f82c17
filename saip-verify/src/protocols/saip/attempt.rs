//! What the ways of proving a SAIP claim have in common.

use saip_proto::{Breach, Header, KeyClaim, KeyVersion, Outcome, PublicKey, RecordName, SelfReport, Signature};

use super::fields::Fields;
use crate::batch::Signed;
use crate::check::Check;
use crate::failure::{Failure, Hint};
use crate::keys::{Found, Source};
use crate::proof::Signer;
use crate::replay::Stamp;

/// One SAIP claim being checked.
pub struct Attempt<'a> {
    pub check: &'a Check<'a>,
    pub fields: &'a Fields<'a>,
    pub header: &'a Header<'a>,
}

/// What the signatures show. No nonce or sequence number has been used yet.
pub enum Shown<'a> {
    Signed(SignedBy<'a>),
    /// The key in the header has signed, and nothing vouches for it.
    SelfAsserted(Signed),
    /// The vendor vouches for where the request comes from. This key has signed, or [`Signed::NO_KEY`].
    Vouched(PublicKey),
}

pub struct SignedBy<'a> {
    pub signer: Signer,
    /// The number of its rolling key.
    pub sequence: Option<u64>,
    /// What the master key has admitted to.
    pub report: Option<&'a SelfReport<'a>>,
}

impl Attempt<'_> {
    pub fn is_certified(&self) -> bool {
        matches!(self.header.key, KeyClaim::OneTime { .. })
    }

    pub fn stamp(&self) -> Stamp<'_> {
        Stamp { id: self.header.id.as_str(), nonce: self.header.nonce, ts: self.header.ts }
    }

    pub async fn signed_by(&self, key: PublicKey, is_known: bool) -> Result<Signed, Failure> {
        let Signature::Ed25519(signature) = self.header.signature else {
            return Err(self.invalid("pk verifies only alg=\"ed25519\""));
        };
        self.check.verify(key, is_known, &self.fields.signed, signature).await?.ok_or_else(|| self.bad_signature())
    }

    pub fn is_new(&self, version: Option<&KeyVersion>) -> bool {
        self.fields.rotation.as_ref().is_some_and(|rotation| Some(&rotation.new) == version)
    }

    /// Refuses a key that the request itself says has ended.
    pub fn check_version(&self, version: Option<&KeyVersion>) -> Result<(), Failure> {
        match self.fields.rotation.as_ref().and_then(|rotation| rotation.fallback.as_ref()) {
            Some((old, end)) if Some(old) == version && *end < self.check.now() => {
                let detail = format!("the fallback to key version {old} expired at {end}; sign with the new key");
                Err(Failure::new(Outcome::Expired, detail))
            }
            _ => Ok(()),
        }
    }

    /// A pinned key has no record, so its `aloi-hash` is not compared with anything.
    pub fn other_letter(&self, signer: &Signer) -> Option<Breach> {
        Breach::of_hash(signer.letter(), self.header.letter_hash.as_ref())
            .filter(|_| matches!(signer.source, Source::Record { .. }))
    }

    pub fn unknown(&self, found: &Found) -> Failure {
        let is_certified = self.is_certified();
        let forms = [RecordName::TypeAndInstance, RecordName::Instance, RecordName::Vendor];
        let names: Vec<_> =
            forms[..if is_certified { 2 } else { 3 }].iter().filter_map(|form| form.of(self.check.subject)).collect();
        let detail = match &found.flawed {
            Some(flawed) => flawed.to_string(),
            None if self.check.subject.domain().is_none() => {
                format!(
                    "this site knows no domain or key for the vendor `{}`; use an id like acme.example.crawler.x",
                    self.check.subject.vendor
                )
            }
            None if names.is_empty() => "the id cannot have a DNS record that could vouch for this request".into(),
            None if is_certified => {
                format!("no key is published at {}; an rcert needs the instance's own record", names.join(" or "))
            }
            None => format!("no key is published at {}", names.join(" or ")),
        };
        Failure::new(Outcome::KeyUnknown, detail)
    }

    pub fn bad_signature(&self) -> Failure {
        self.invalid("sig does not verify; sign the string in `signed_string`, with the path exactly as it is sent")
    }

    pub fn invalid(&self, detail: &'static str) -> Failure {
        Failure::new(Outcome::SigInvalid, detail).with(self.signed_string())
    }

    pub fn signed_string(&self) -> Hint {
        Hint::SignedString(String::from_utf8_lossy(&self.fields.signed).into())
    }
}

impl Shown<'_> {
    /// For a key that has no record.
    pub fn plain(signed: Signed, source: Source, sequence: Option<u64>) -> Self {
        Self::Signed(SignedBy { signer: Signer { source, ..Signer::plain(signed) }, sequence, report: None })
    }
}

pub fn expired(at: u64) -> Failure {
    Failure::new(Outcome::Expired, format!("the DNS record expired at {at}; publish a later exp"))
}

pub fn mismatch() -> Failure {
    Failure::new(Outcome::KeyMismatch, "pk is not a key that is known for this id")
}

pub fn no_secret() -> Failure {
    Failure::new(Outcome::KeyUnknown, "this site holds no shared secret for the id; sign with ed25519")
}
