//! Takes a response apart into the links of its chain of aliases.
//!
//! Each link may be in another zone, signed or not. hickory 0.26 holds every proof in a response against the first name,
//! and takes the unsigned CNAME that is made from a DNAME for a forgery. So it is shown one link at a time, each as a
//! response of its own.

use hickory_resolver::proto::dnssec::rdata::{DNSSECRData, SigInput};
use hickory_resolver::proto::op::{Message, OpCode, Query};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::proto::serialize::binary::BinDecodable;

use super::error::DnsError;

/// The DNAME above `name`, or else its CNAME, or else its records of a `kind`, with what proves them.
pub fn at(response: &Message, name: &Name, kind: RecordType) -> Option<Message> {
    let of_kind = |kind| response.answers.iter().filter(move |record| record.record_type() == kind);
    let first = (of_kind(RecordType::DNAME).find(|record| record.name.zone_of(name) && record.name != *name))
        .or_else(|| of_kind(RecordType::CNAME).chain(of_kind(kind)).find(|record| record.name == *name))?;
    let (owner, kind) = (&first.name, first.record_type());
    let mut link = empty(owner, kind);
    let own = response.answers.iter().filter(|record| record.name == *owner && covered_type(record) == kind);
    link.answers = own.cloned().map(canonical).collect();
    let signatures = link.answers.iter().filter_map(signature);
    if signatures.clone().any(|signature| signature.num_labels < owner.num_labels()) {
        let zone = signatures.map(|signature| &signature.signer_name).max_by_key(|zone| zone.num_labels())?;
        link.authorities = gaps_of(zone, response);
    }
    Some(link)
}

/// What a response to a question for `name` itself offers as proof that it has no record of a `kind`.
pub fn denial(response: &Message, name: &Name, kind: RecordType) -> Message {
    let mut denial = empty(name, kind);
    denial.metadata.response_code = response.response_code;
    let is_proof = |record: &&Record| is_gap(covered_type(record)) || covered_type(record) == RecordType::SOA;
    denial.authorities = response.authorities.iter().filter(is_proof).cloned().collect();
    denial
}

/// The name to which a record leads from `name`, if it is an alias.
pub fn target(record: &Record, name: &Name) -> Result<Option<Name>, DnsError> {
    match &record.data {
        RData::CNAME(target) => Ok(Some(target.0.clone())),
        RData::Unknown { code: RecordType::DNAME, rdata } => {
            let start = name.iter().take(name.iter().len() - record.name.iter().len());
            let end = Name::from_bytes(&rdata.anything).ok();
            let target = end.and_then(|end| Name::from_labels(start).ok()?.append_domain(&end).ok());
            target.map(Some).ok_or_else(|| DnsError::Failed("its DNAME record leads to no valid name".into()))
        }
        _ => Ok(None),
    }
}

pub fn is_gap(kind: RecordType) -> bool {
    matches!(kind, RecordType::NSEC | RecordType::NSEC3)
}

pub fn signature(record: &Record) -> Option<&SigInput> {
    if let RData::DNSSEC(DNSSECRData::RRSIG(signature)) = &record.data { Some(signature.input()) } else { None }
}

/// A response to that question, with no record.
pub fn empty(name: &Name, kind: RecordType) -> Message {
    let mut message = Message::response(0, OpCode::Query);
    message.add_query(Query::query(name.clone(), kind));
    message
}

/// A record's own type, or the type that it signs.
fn covered_type(record: &Record) -> RecordType {
    signature(record).map_or(record.record_type(), |signature| signature.type_covered)
}

/// The NSEC and NSEC3 records that `zone` has signed, with those signatures.
fn gaps_of(zone: &Name, response: &Message) -> Vec<Record> {
    let is_by_zone = |signature: &SigInput| signature.signer_name == *zone && is_gap(signature.type_covered);
    let signatures: Vec<_> =
        response.authorities.iter().filter(|record| signature(record).is_some_and(is_by_zone)).collect();
    let is_signed = |gap: &&Record| is_gap(gap.record_type()) && signatures.iter().any(|other| other.name == gap.name);
    response.authorities.iter().filter(is_signed).chain(signatures.iter().copied()).cloned().collect()
}

/// Names are signed and sorted in lower case (RFC 4034 section 6.2). hickory does not know that of these two types.
fn canonical(mut record: Record) -> Record {
    match &mut record.data {
        RData::PTR(host) => host.0 = host.0.to_lowercase(),
        // No length of a label is as high as a capital letter.
        RData::Unknown { code: RecordType::DNAME, rdata } => rdata.anything.make_ascii_lowercase(),
        _ => {}
    }
    record
}
