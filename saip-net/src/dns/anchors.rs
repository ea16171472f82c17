//! The keys from which DNSSEC validation starts.

use std::collections::BTreeMap;
use std::str::FromStr;

use hickory_resolver::proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS};
use hickory_resolver::proto::dnssec::{DigestType, PublicKey, PublicKeyBuf, TrustAnchors, Verifier};
use hickory_resolver::proto::rr::{DNSClass, Name, RData, Record, RecordType, SerialNumber};
use hickory_resolver::proto::serialize::txt::trust_anchor::{Entry, Parser};

/// The most signatures that are checked for one set of keys.
const MAX_SIGNATURES: usize = 8;

/// The trust anchors of each zone that has any. The root always has some: IANA's, unless others are given.
#[derive(Clone, Debug)]
pub struct Anchors(pub(super) BTreeMap<Name, Vec<Anchor>>);

#[derive(Clone, Debug)]
pub(super) enum Anchor {
    Key(PublicKeyBuf),
    Digest(DS),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AnchorError {
    #[error("line {0} is not a DNSKEY or DS record")]
    Line(usize),
    #[error("line {0} has a key or digest that is cut short, damaged, or of an unknown algorithm")]
    Data(usize),
    #[error("line {0} is a directive or a block of BIND's; write each record out with its whole name, as `dig` does")]
    Directive(usize),
    #[error("it has no record")]
    Empty,
}

impl Default for Anchors {
    fn default() -> Self {
        let iana = TrustAnchors::default();
        let keys = (0..iana.len()).filter_map(|place| iana.get(place).cloned().map(Anchor::Key));
        Self([(Name::root(), keys.collect())].into())
    }
}

/// Reads records in the form of a zone file, as `dig` and the programs that make keys print them. hickory's parser
/// takes no DS record, no record without a class, and none that runs over several lines.
impl FromStr for Anchors {
    type Err = AnchorError;

    fn from_str(text: &str) -> Result<Self, AnchorError> {
        let mut zones = BTreeMap::<_, Vec<_>>::new();
        let mut lines = text.lines().map(|line| line.split(';').next().unwrap_or_default()).zip(1..);
        while let Some((line, number)) = lines.next() {
            let mut record = line.to_owned();
            while record.contains('(') && !record.contains(')') {
                record.extend([" ", lines.next().ok_or(AnchorError::Line(number))?.0]);
            }
            let record = record.replace(['(', ')'], " ");
            if let [owner, words @ ..] = &record.split_whitespace().collect::<Vec<_>>()[..] {
                if owner.starts_with('$') || record.contains('{') {
                    return Err(AnchorError::Directive(number));
                }
                let zone = Name::parse(owner, Some(&Name::root())).map_err(|_| AnchorError::Line(number))?;
                if let Some(anchor) = Anchor::from_words(words, number)? {
                    zones.entry(zone.to_lowercase()).or_default().push(anchor);
                }
            }
        }
        if zones.is_empty() {
            return Err(AnchorError::Empty);
        }
        let mut anchors = Self::default();
        anchors.0.extend(zones);
        Ok(anchors)
    }
}

impl Anchor {
    /// From what follows a record's owner: perhaps a TTL and a class, then the type and the data. `None` for a
    /// signature, which `dig +dnssec` prints with the keys.
    fn from_words(words: &[&str], line: usize) -> Result<Option<Self>, AnchorError> {
        let is_ttl_or_class = |word: &&&str| word.eq_ignore_ascii_case("IN") || word.starts_with(char::is_numeric);
        let mut words = words.iter().skip_while(is_ttl_or_class).copied();
        let (kind, data) = (words.next().unwrap_or_default().to_ascii_uppercase(), Vec::from_iter(words).join(" "));
        match &*kind {
            "DNSKEY" => Self::key(&data).map(Some).ok_or(AnchorError::Data(line)),
            "DS" => Self::digest(&data).map(Some).ok_or(AnchorError::Data(line)),
            "RRSIG" => Ok(None),
            _ => Err(AnchorError::Line(line)),
        }
    }

    fn key(data: &str) -> Option<Self> {
        match Parser::new(format!(". IN DNSKEY {data}")).parse().ok()?.first()? {
            Entry::DNSKEY(record) if record.data().algorithm().is_supported() && record.data().key().is_ok() => {
                Some(Self::Key(record.data().public_key().clone()))
            }
            _ => None,
        }
    }

    fn digest(data: &str) -> Option<Self> {
        let RData::DNSSEC(DNSSECRData::DS(digest)) = RData::try_from_str(RecordType::DS, data).ok()? else {
            return None;
        };
        let len = match digest.digest_type() {
            DigestType::SHA1 => 20,
            DigestType::SHA256 => 32,
            DigestType::SHA384 => 48,
            _ => return None,
        };
        (digest.algorithm().is_supported() && digest.digest().len() == len).then_some(Self::Digest(digest))
    }

    fn names(&self, zone: &Name, key: &DNSKEY) -> bool {
        match self {
            Self::Key(own) => {
                (own.algorithm(), own.public_bytes()) == (key.algorithm(), key.public_key().public_bytes())
            }
            Self::Digest(digest) => digest.covers(zone, key).unwrap_or(false),
        }
    }
}

/// All the keys of `zone` among `records`, if one that an anchor names has signed them (RFC 4035 section 5).
pub(super) fn authenticate(zone: &Name, anchors: &[Anchor], records: &[Record], now: u32) -> Option<Vec<DNSKEY>> {
    let (mut keys, mut signatures, now) = (Vec::new(), Vec::new(), SerialNumber::new(now));
    for record in records.iter().filter(|record| record.name == *zone) {
        match &record.data {
            RData::DNSSEC(DNSSECRData::DNSKEY(key)) => keys.push(key.clone()),
            RData::DNSSEC(DNSSECRData::RRSIG(signature)) => signatures.push(signature),
            _ => {}
        }
    }
    signatures.retain(|signature| {
        let input = signature.input();
        (input.type_covered, &input.signer_name, input.num_labels) == (RecordType::DNSKEY, zone, zone.num_labels())
            && (input.sig_inception..=input.sig_expiration).contains(&now)
    });
    let is_signed = (keys.iter())
        .filter(|key| key.zone_key() && !key.revoke() && anchors.iter().any(|anchor| anchor.names(zone, key)))
        .flat_map(|key| signatures.iter().map(move |signature| (key, signature)))
        .filter(|(key, signature)| key.calculate_key_tag().is_ok_and(|tag| tag == signature.input().key_tag))
        .take(MAX_SIGNATURES)
        .any(|(key, signature)| key.verify_rrsig(zone, DNSClass::IN, signature, records.iter()).is_ok());
    is_signed.then_some(keys)
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::dnssec::crypto::Ed25519SigningKey;
    use hickory_resolver::proto::dnssec::rdata::{RRSIG, SigInput};
    use hickory_resolver::proto::dnssec::{Algorithm, SigningKey, TBS};

    use super::*;

    const KEY: &str = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=";

    #[test]
    fn anchors_are_read_as_programs_print_them() {
        let ((start, end), digest) = (KEY.split_at(20), "AB".repeat(16));
        for (text, expected) in [
            (format!(". IN DNSKEY 257 3 15 {KEY}"), ". 1"),
            (format!("; a key\n\n. 86400 IN DNSKEY 257 3 15 {KEY} ;{{id = 1 (ksk)}} ;;state=2"), ". 1"),
            (format!("Corp.Example dnskey 257 3 15 {start} {end}"), ". 2, corp.example. 1"),
            (format!("corp.example. IN 1h DNSKEY 257 3 15 ( ; KSK\n\t{start}\n\t{end} )"), ". 2, corp.example. 1"),
            (format!("b. DS 1 13 2 {digest} {digest}\n. DNSKEY 257 3 15 {KEY}\nb. DNSKEY 257 3 15 {KEY}"), ". 1, b. 2"),
            (format!(". DNSKEY 257 3 15 {KEY}\n. NS ns."), "Line(2)"),
            (format!("\n. DNSKEY 257 3 15 (\n{KEY}"), "Line(2)"),
            (format!(". DNSKEY 257 3 15 {KEY}\n. 60 IN RRSIG DNSKEY 15 0 60 2 1 7 . {KEY}"), ". 1"),
            (format!(". DNSKEY 257 3 99 {KEY}"), "Data(1)"),
            (format!(". DS 1 13 99 {digest}"), "Data(1)"),
            (format!(". DS 1 13 2 {digest}"), "Data(1)"),
            (format!("$ORIGIN b.\n@ DNSKEY 257 3 15 {KEY}"), "Directive(1)"),
            (format!("trust-anchors {{\n. static-key 257 3 15 \"{KEY}\";\n}};"), "Directive(1)"),
            ("; nothing".into(), "Empty"),
        ] {
            let count = |(zone, anchors): (&Name, &Vec<_>)| format!("{zone} {}", anchors.len());
            let read = text.parse().map(|Anchors(zones)| zones.iter().map(count).collect::<Vec<_>>().join(", "));
            assert_eq!(read.unwrap_or_else(|error| format!("{error:?}")), expected, "{text}");
        }
    }

    #[test]
    fn keys_count_only_while_an_anchored_key_has_signed_that_very_set() {
        let zone = Name::from_ascii("corp.example.").unwrap();
        let [anchored, other] =
            [(); 2].map(|()| Ed25519SigningKey::from_pkcs8(&Ed25519SigningKey::generate_pkcs8().unwrap()).unwrap());
        let record = |data| Record::from_rdata(zone.clone(), 300, RData::DNSSEC(data));
        let public = |key: &Ed25519SigningKey, flags| DNSKEY::with_flags(flags, key.to_public_key().unwrap());
        let signed_by = |signer: &Ed25519SigningKey, flags| {
            let mut set = [&anchored, &other].map(|key| record(DNSSECRData::DNSKEY(public(key, flags)))).to_vec();
            let input = SigInput {
                type_covered: RecordType::DNSKEY,
                algorithm: Algorithm::ED25519,
                num_labels: 2,
                original_ttl: 300,
                sig_inception: SerialNumber::new(100),
                sig_expiration: SerialNumber::new(200),
                key_tag: public(signer, flags).calculate_key_tag().unwrap(),
                signer_name: zone.clone(),
            };
            let signature = signer.sign(&TBS::from_input(&zone, DNSClass::IN, &input, set.iter()).unwrap()).unwrap();
            set.push(record(DNSSECRData::RRSIG(RRSIG::from_sig(input, signature))));
            set
        };
        let anchors = [Anchor::Key(anchored.to_public_key().unwrap())];
        let count = |records: &[Record], now| authenticate(&zone, &anchors, records, now).map(|keys| keys.len());
        let (good, revoked, not_for_zones) = (257, 257 | 128, 1);
        let set = signed_by(&anchored, good);
        assert_eq!([99, 100, 200, 201].map(|now| count(&set, now)), [None, Some(2), Some(2), None]);
        let enlarged = [&set[..], &[record(DNSSECRData::DNSKEY(public(&other, 256)))]].concat();
        let forgeries = [
            enlarged,
            set[..2].to_vec(),
            signed_by(&other, good),
            signed_by(&anchored, revoked),
            signed_by(&anchored, not_for_zones),
        ];
        assert_eq!(forgeries.map(|records| count(&records, 150)), [None; 5]);
    }
}
