//! Subjects as the kernel programs hash them.

use saip_common::subject::{Fields, Secret};
use saip_limits::random_bytes;
use saip_proto::Subject;

/// Holds the secret of this start, with or without the kernel programs.
#[derive(Clone)]
pub struct SubjectHasher(pub(super) Box<Secret>);

impl SubjectHasher {
    pub fn random() -> Self {
        Self(Box::new(
            [[[(); 4]; 16]; 3].map(|field| field.map(|word| word.map(|()| u64::from_ne_bytes(random_bytes())))),
        ))
    }

    /// `None` if a field is longer than any id.
    pub fn fields(&self, subject: Subject<'_>) -> Option<Fields> {
        Fields::new(&self.0, [subject.vendor, subject.kind, subject.instance].map(str::as_bytes))
    }
}
