//! A second look at a link whose NSEC proof hickory 0.26 has refused.
//!
//! It wants an answer from a wildcard to deny that very wildcard. Every signature has been checked by then, so all
//! that is left to do is RFC 4035 section 5.3.4.

use hickory_resolver::proto::dnssec::rdata::{DNSSECRData, NSEC, SigInput};
use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

use super::links;

/// Whether a link has records, and they are signed as their name's own, or come from a wildcard that is proved to be
/// the closest match.
pub fn are_proved(link: &Message) -> bool {
    // They are one set, so they share their name, their signatures and their proof.
    link.answers.iter().find(|record| record.record_type() != RecordType::RRSIG).is_some_and(|record| {
        all_signatures(record, &link.answers, |signature| {
            let next_closer = record.name.trim_to(usize::from(signature.num_labels) + 1);
            signature.num_labels == record.name.num_labels() || is_denied(&next_closer, &signature.signer_name, link)
        })
    })
}

/// Whether `zone` has signed that there is nothing at or below `name`.
fn is_denied(name: &Name, zone: &Name, response: &Message) -> bool {
    response.authorities.iter().any(|record| {
        let is_the_zones_own =
            |signature: &SigInput| signature.signer_name == *zone && signature.num_labels == record.name.num_labels();
        matches!(&record.data, RData::DNSSEC(DNSSECRData::NSEC(gap)) if covers(&record.name, gap, name))
            && all_signatures(record, &response.authorities, is_the_zones_own)
    })
}

fn covers(owner: &Name, gap: &NSEC, name: &Name) -> bool {
    let (next, has) = (gap.next_domain_name(), |kind| gap.type_bit_maps().any(|held| held == kind));
    let leaves_zone = has(RecordType::DNAME) || (has(RecordType::NS) && !has(RecordType::SOA));
    // The zone's last gap points back at its start.
    owner < name && (name < next || next <= owner) && !name.zone_of(next) && !(leaves_zone && owner.zone_of(name))
}

/// Whether a record is secure, and `holds` for each of its signatures, so for the one that verified.
fn all_signatures(record: &Record, section: &[Record], holds: impl Fn(&SigInput) -> bool) -> bool {
    let signatures = section.iter().filter(|other| other.name == record.name).filter_map(links::signature);
    record.proof.is_secure() && signatures.filter(|signature| signature.type_covered == record.record_type()).all(holds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_denies_only_names_that_lie_wholly_inside_it_and_in_its_zone() {
        let name = |text: &str| Name::from_ascii(format!("{text}example.")).unwrap();
        for (owner, next, kind, is_covered) in [
            ("0.", "z.", RecordType::TXT, true),
            ("0.", "", RecordType::TXT, true),
            ("0.", "z.", RecordType::NS, true),
            ("m._saip.", "z.", RecordType::TXT, false),
            ("*._saip.", "m._saip.", RecordType::TXT, false),
            ("*._saip.", "below.m._saip.", RecordType::TXT, false),
            ("_saip.", "z.", RecordType::NS, false),
            ("_saip.", "z.", RecordType::DNAME, false),
        ] {
            assert_eq!(
                covers(&name(owner), &NSEC::new(name(next), [kind]), &name("m._saip.")),
                is_covered,
                "{owner} {next}"
            );
        }
    }
}
