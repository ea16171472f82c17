//! How far one claim is borne out.

use std::sync::Arc;

use saip_proto::{Breach, Class, Letter, Outcome, Record, RecordName, Subject};

use crate::batch::Signed;
use crate::failure::Failure;
use crate::keys::Source;

#[derive(Clone, Debug)]
pub enum Proof {
    /// Nothing has been checked.
    Unchecked,
    Signed(Signer),
    /// The vendor vouches for where the request comes from: by its networks, reverse DNS or a certificate. Or an
    /// attester vouches for the client.
    Confirmed,
    /// The key in the request has signed it, and nothing vouches for that key.
    SelfAsserted,
    /// Nothing bears the claim out, and nothing speaks against it.
    Unconfirmed,
    /// It has failed, but its domain has asked that such requests be served.
    Tolerated(Failure),
    /// It has failed, and is Class 1, which a site may still serve.
    Failed(Failure),
    /// It has failed in a way that no class allows, as a replay does.
    Rejected(Failure),
}

/// A key that is bound to the identity has signed the request, or has vouched for the key that did.
///
/// Using up an identity's nonces or score takes one of these, and making one takes a [`Signed`], so a path that
/// skips the check does not compile.
#[derive(Clone, Debug)]
pub struct Signer {
    pub signed: Signed,
    pub source: Source,
    /// What else the key's record says.
    pub terms: Option<Arc<Record>>,
    /// The highest class in which it can be served.
    pub ceiling: Class,
}

/// What checking a signature has brought to light, and that counts once.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// The number of the rolling key that has signed.
    pub sequence: Option<u64>,
    /// What to tell the agent to go on with.
    pub next_sequence: Option<u64>,
    /// Whether a sequence has to be on disk before the request is answered.
    pub needs_commit: bool,
    pub self_report: Option<SignedReport>,
    pub wrong_letter: Option<WrongLetter>,
}

/// A breach that the agent has admitted to, and the Unix time at which it says it made it.
#[derive(Clone, Debug)]
pub struct SignedReport {
    pub signer: Signer,
    pub breach: Breach,
    pub ts: u64,
}

/// The agent has signed the hash of another letter of intent than the one in its record.
#[derive(Clone, Debug)]
pub struct WrongLetter {
    pub signer: Signer,
    /// An agent that has published no letter has none to break.
    pub breach: Option<Breach>,
}

impl Proof {
    pub fn signer(&self) -> Option<&Signer> {
        if let Self::Signed(signer) = self { Some(signer) } else { None }
    }

    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Tolerated(failure) | Self::Failed(failure) | Self::Rejected(failure) => Some(failure),
            _ => None,
        }
    }

    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Unchecked => Outcome::TempError,
            Self::Signed(signer) if signer.ceiling == Class::Verified => Outcome::Pass,
            Self::Signed(_) | Self::Confirmed => Outcome::Partial,
            Self::SelfAsserted => Outcome::SelfAsserted,
            Self::Unconfirmed => Outcome::Anonymous,
            Self::Tolerated(failure) | Self::Failed(failure) | Self::Rejected(failure) => failure.outcome,
        }
    }

    /// Before any rule of the site's.
    pub fn class(&self) -> Class {
        match self {
            Self::Signed(signer) => signer.ceiling,
            Self::Confirmed => Class::Partial,
            Self::SelfAsserted | Self::Unconfirmed => Class::Anonymous,
            Self::Unchecked | Self::Tolerated(_) | Self::Failed(_) | Self::Rejected(_) => Class::Unverified,
        }
    }

    /// Of several claims in one request, the gravest decides.
    pub(crate) fn gravity(&self) -> u8 {
        match self {
            Self::Signed(_) | Self::Confirmed | Self::SelfAsserted | Self::Unconfirmed => 0,
            Self::Tolerated(_) => 1,
            Self::Failed(_) => 2,
            Self::Unchecked => 3,
            Self::Rejected(_) => 4,
        }
    }
}

impl Signer {
    /// For a key that has no SAIP record.
    pub fn plain(signed: Signed) -> Self {
        Self { signed, source: Source::Nowhere, terms: None, ceiling: Class::Verified }
    }

    /// A record at `<instance>._saip` is reached under any type.
    pub fn proves_type(&self) -> bool {
        !matches!(self.source, Source::Record { form: RecordName::Instance, .. })
    }

    /// Whose counters the request uses: its record's, so that respelling an id gains nothing.
    pub fn account<'a>(&'a self, Subject { vendor, kind, instance }: Subject<'a>) -> [&'a str; 3] {
        self.source.instance_label().map_or([vendor, kind, instance], |label| [vendor, ".", label])
    }

    pub fn letter(&self) -> Option<&Letter> {
        self.terms.as_ref()?.letter.as_ref()
    }
}
