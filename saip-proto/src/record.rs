//! SAIP's TXT records, and the names at which they stand.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use crate::{KeyVersion, Letter, MacBinding, PublicKey, RecordError, Subject, fields};

const VERSION: &str = "v=saip1";
const MAX_NAME_LEN: usize = 253;
const MAX_LABEL_LEN: usize = 63;

/// One `v=saip1` TXT record. Tags that are not fields here are ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its `pk` tags.
    pub keys: Vec<PublicKey>,
    /// Its `exp` tag: the last Unix second at which those keys may sign.
    pub expires: Option<u64>,
    /// Its `kv` tag: the version of those keys.
    pub version: Option<KeyVersion>,
    /// Its `ip` tags: the networks that the agents call from.
    pub networks: Vec<IpNet>,
    /// Its `asn` tags: the autonomous systems that they call from.
    pub asns: Vec<u32>,
    /// Its `mac` and `mac-type` tags.
    pub mac: Option<MacBinding>,
    /// Its `aloi` tags.
    pub letter: Option<Letter>,
    /// Its `re` tags: the hosts of the registries that have the vendor's keys.
    pub registries: Vec<String>,
    /// Its `re-key` tags: the keys that may register the domain with a registry.
    pub registrants: Vec<PublicKey>,
}

impl Record {
    /// The record that publishes one key.
    pub fn for_key(key: PublicKey) -> Self {
        Self { keys: vec![key], ..Self::default() }
    }

    /// Parses a TXT record whose strings have been joined. `None` if it is not a SAIP record.
    pub fn parse(text: &[u8]) -> Option<Result<Self, RecordError>> {
        // A `;` inside parentheses belongs to the value, as in a user agent.
        let mut depth = 0_usize;
        let mut tags = text.split(move |byte| {
            match byte {
                b'(' => depth += 1,
                b')' => depth = depth.saturating_sub(1),
                _ => {}
            }
            *byte == b';' && depth == 0
        });
        (tags.next()?.trim_ascii() == VERSION.as_bytes()).then(|| Self::from_tags(tags))
    }

    fn from_tags<'a>(tags: impl Iterator<Item = &'a [u8]>) -> Result<Self, RecordError> {
        let (mut record, mut letter) = (Self::default(), BTreeMap::new());
        let (mut mac, mut mac_type) = (None, None);
        for tag in tags.map(<[u8]>::trim_ascii).filter(|tag| !tag.is_empty()) {
            if hides_tag(tag) {
                return Err(RecordError::Parenthesis);
            }
            let equals = tag.iter().position(|byte| *byte == b'=').ok_or(RecordError::Tag)?;
            let name = String::from_utf8_lossy(tag[..equals].trim_ascii());
            let (value, is_text) =
                str::from_utf8(tag[equals + 1..].trim_ascii()).map_or(("", false), |text| (text, true));
            let items = || value.split(',').map(str::trim);
            match &*name {
                "pk" => record.keys.push(PublicKey::from_base64(value.as_bytes()).ok_or(RecordError::Key)?),
                "exp" => once(&mut record.expires, fields::number(value), RecordError::Expiry)?,
                "kv" => once(&mut record.version, value.parse().ok(), RecordError::Version)?,
                "ip" => record
                    .networks
                    .extend(items().map(network).collect::<Option<Vec<_>>>().ok_or(RecordError::Network)?),
                "asn" => record.asns.extend(items().map(asn).collect::<Option<Vec<_>>>().ok_or(RecordError::Asn)?),
                "re" => record.registries.extend(items().map(str::to_ascii_lowercase)),
                "re-key" => record.registrants.extend(PublicKey::from_base64(value.as_bytes())),
                "mac" => once(&mut mac, value.parse().ok(), RecordError::Mac)?,
                "mac-type" => once(&mut mac_type, Some(value), RecordError::Mac)?,
                name if name == "aloi" || name.starts_with("aloi-") => {
                    let is_repeat = letter.insert(name.to_owned(), value.to_owned()).is_some();
                    if is_repeat || !is_text {
                        return Err(RecordError::Letter("each `aloi` tag must be given once, in UTF-8"));
                    }
                }
                _ => {}
            }
        }
        record.mac = match (mac, mac_type) {
            (None, None) => None,
            (Some(mac), Some("real")) => Some(MacBinding::Real(mac)),
            (Some(mac), Some("virtual")) => Some(MacBinding::Virtual(mac)),
            _ => return Err(RecordError::Mac),
        };
        record.letter = (!letter.is_empty()).then(|| Letter::from_tags(letter)).transpose()?;
        Ok(record)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(VERSION)?;
        self.keys.iter().try_for_each(|key| write!(f, "; pk={key}"))?;
        self.expires.iter().try_for_each(|expires| write!(f, "; exp={expires}"))?;
        self.version.iter().try_for_each(|version| write!(f, "; kv={version}"))?;
        self.networks.iter().try_for_each(|network| write!(f, "; ip={network}"))?;
        if !self.asns.is_empty() {
            write!(f, "; asn={}", self.asns.iter().map(u32::to_string).collect::<Vec<_>>().join(","))?;
        }
        self.registries.iter().try_for_each(|host| write!(f, "; re={host}"))?;
        self.registrants.iter().try_for_each(|key| write!(f, "; re-key={key}"))?;
        self.mac.iter().try_for_each(|binding| write!(f, "; mac={}; mac-type={}", binding.mac(), binding.kind()))?;
        self.letter.iter().flat_map(Letter::tags).try_for_each(|(name, value)| write!(f, "; {name}={value}"))
    }
}

/// Whether a `(` that never closes has a tag behind it, such as an `exp` that would then restrict nothing.
fn hides_tag(tag: &[u8]) -> bool {
    let (mut depth, mut opened) = (0_usize, 0);
    for (place, byte) in tag.iter().enumerate() {
        match byte {
            b'(' if depth == 0 => (depth, opened) = (1, place),
            b'(' => depth += 1,
            b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    depth > 0 && tag[opened..].iter().skip_while(|byte| **byte != b';').any(|byte| *byte == b'=')
}

/// Fills the place of a tag that may not repeat.
fn once<T>(place: &mut Option<T>, value: Option<T>, fault: RecordError) -> Result<(), RecordError> {
    place.replace(value.ok_or(fault)?).map_or(Ok(()), |_| Err(fault))
}

/// An address or a prefix. IPv4 that is spelled as IPv6 is read as IPv4.
pub(crate) fn network(text: &str) -> Option<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?;
    Some(match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), IpAddr::V4(address)) => {
            Ipv4Net::new(address, network.prefix_len().checked_sub(96)?).ok()?.into()
        }
        _ => network,
    })
}

pub(crate) fn asn(text: &str) -> Option<u32> {
    fields::number(text.strip_prefix("AS").unwrap_or(text))?.try_into().ok()
}

/// The places where a subject's keys may be published, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RecordName {
    /// `<type>-<instance>._saip.<domain>`.
    TypeAndInstance,
    /// `<instance>._saip.<domain>`, which does not prove a type.
    Instance,
    /// `_saip.<domain>`.
    Vendor,
}

impl RecordName {
    /// The absolute name, with its last dot. `None` if the subject's vendor is not a domain, if it
    /// lacks a field that the name needs, or if the name would be too long for DNS.
    pub fn of(self, subject: Subject<'_>) -> Option<String> {
        let (domain, Subject { kind, instance, .. }) = (subject.domain()?, subject);
        let name = match self {
            Self::TypeAndInstance if !kind.is_empty() => [kind, "-", instance, "._saip.", domain, "."].concat(),
            Self::Instance if !instance.is_empty() => [instance, "._saip.", domain, "."].concat(),
            Self::Vendor => ["_saip.", domain, "."].concat(),
            _ => return None,
        };
        let labels_fit = name.len() <= MAX_LABEL_LEN || name.split('.').all(|label| label.len() <= MAX_LABEL_LEN);
        (name.len() <= MAX_NAME_LEN + 1 && labels_fit).then_some(name)
    }
}
