//! The proof that a request comes from the agent that it names.

use saip_proto::{Class, Penalty, RecordName, Subject};

use crate::batch::Signed;

/// An agent whose own key has signed this request. Spending its nonces or tokens takes one of
/// these, and making one takes a [`Signed`], so a path that skips the check does not compile.
pub struct Verified<'a> {
    subject: Subject<'a>,
    record: Option<InstanceRecord<'a>>,
    /// The highest class in which it can be served.
    pub ceiling: Class,
    /// The sanction that its score has earned.
    pub penalty: Penalty,
}

/// The DNS record of one instance, which several ids can reach.
#[derive(Clone, Copy)]
pub struct InstanceRecord<'a> {
    /// The label before `._saip`.
    pub label: &'a str,
    pub form: RecordName,
}

impl<'a> Verified<'a> {
    /// `record` is the instance's record, if that is where the key came from.
    pub fn new(_proof: &Signed, subject: Subject<'a>, record: Option<InstanceRecord<'a>>) -> Self {
        Self { subject, record, ceiling: Class::Verified, penalty: Penalty::None }
    }

    pub fn subject(&self) -> Subject<'a> {
        self.subject
    }

    pub fn record(&self) -> Option<InstanceRecord<'a>> {
        self.record
    }

    /// A record at `<instance>._saip` is reached under any type.
    pub fn proves_type(&self) -> bool {
        self.record.is_none_or(|record| record.form != RecordName::Instance)
    }

    /// Whose counters the request spends: its record's, so that respelling an id gains nothing.
    pub fn account(&self) -> [&'a [u8]; 3] {
        self.account_fields().map(str::as_bytes)
    }

    pub fn account_fields(&self) -> [&'a str; 3] {
        let Subject { vendor, kind, instance } = self.subject;
        self.record.map_or([vendor, kind, instance], |record| [vendor, ".", record.label])
    }
}
