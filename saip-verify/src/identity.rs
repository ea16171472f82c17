//! One identity that a request claims.

use saip_proto::{Pattern, Subject};

use crate::name::Name;
use crate::proof::{Findings, Proof};
use crate::protocol::Protocol;

#[derive(Clone, Debug)]
pub struct Identity {
    pub name: Name,
    /// `None` for a claim that is made by `User-Agent` alone.
    pub protocol: Option<&'static Protocol>,
    pub proof: Proof,
    /// Other subjects that mean the same agent. Their restrictions bind it, and their permissions do not extend to it.
    pub aliases: Vec<Pattern>,
    pub findings: Option<Box<Findings>>,
}

impl Identity {
    pub fn new(name: Name, protocol: Option<&'static Protocol>, proof: Proof) -> Self {
        Self { name, protocol, proof, aliases: Vec::new(), findings: None }
    }

    /// Whether a permission on this pattern holds: a signature has proved every part that the pattern rests on.
    /// A pattern that names the instance does not rest on its type.
    pub fn is_proved_as(&self, pattern: &Pattern) -> bool {
        let Subject { kind, instance, .. } = pattern.fields();
        let rests_on_type = kind != Pattern::ANY && instance == Pattern::ANY;
        self.proof.signer().is_some_and(|signer| signer.proves_type() || !rests_on_type)
            && pattern.matches(self.name.subject())
    }

    /// What its counters are kept under.
    pub fn account(&self) -> [&str; 3] {
        let subject @ Subject { vendor, kind, instance } = self.name.subject();
        self.proof.signer().map_or([vendor, kind, instance], |signer| signer.account(subject))
    }

    /// The reported name, with `*` for a type that its signature does not prove.
    pub fn canonical_name(&self) -> std::borrow::Cow<'_, str> {
        match self.proof.signer() {
            Some(signer) if !signer.proves_type() && !self.name.subject().kind.is_empty() => {
                Subject { kind: Pattern::ANY, ..self.name.subject() }.to_string().into()
            }
            _ => self.name.reported().into(),
        }
    }
}
