//! Reads the signatures of a request.

use http::HeaderMap;
use sfv::{Dictionary, InnerList, Item, ListEntry};

use super::base::{self, name, parsed, text};
use super::directory::MAX_KEY_ID_LEN;
use super::{CONTENT_DIGEST, DirectoryUrl, Error, Message, SIGNATURE, SIGNATURE_AGENT, SIGNATURE_INPUT, TAG};

const MAX_SIGNATURES: usize = 4;

/// A well-formed signature. It has not been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    /// `keyid`, which should be the key's thumbprint. Some signers give its `kid`, which can be any ASCII text.
    pub key_id: String,
    /// `created`, in Unix seconds.
    pub created: u64,
    /// `expires`, in Unix seconds.
    pub expires: u64,
    /// `nonce`.
    pub nonce: Option<String>,
    /// `alg`.
    pub algorithm: Option<String>,
    /// Where its `Signature-Agent` says that the key is.
    pub directory: Option<DirectoryUrl>,
    /// What the covered members of `Content-Digest` say of the body.
    pub digests: Vec<Digest>,
    /// What the signature covers.
    pub base: String,
    /// The signature.
    pub signature: Vec<u8>,
}

/// A hash of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digest {
    /// `sha-256`.
    Sha256([u8; 32]),
    /// `sha-512`.
    Sha512([u8; 64]),
}

/// A quick look. If it is false, [`read`] finds nothing.
pub fn is_claimed(headers: &HeaderMap) -> bool {
    headers.get_all(&SIGNATURE_INPUT).iter().any(|line| memchr::memmem::find(line.as_bytes(), TAG.as_bytes()).is_some())
}

/// The signatures that are tagged `web-bot-auth`. Any others belong to the application.
pub fn read(message: &Message<'_>) -> Result<Vec<Claim>, Error> {
    if !is_claimed(message.headers) {
        return Ok(Vec::new());
    }
    let inputs: Dictionary = parsed(message.headers, &SIGNATURE_INPUT)?;
    let tagged = inputs.iter().filter_map(|(label, entry)| match entry {
        ListEntry::InnerList(input) if text(&input.params, "tag") == Some(TAG) => Some((label.as_str(), input)),
        _ => None,
    });
    let signatures: Dictionary = match tagged.clone().count() {
        0 => return Ok(Vec::new()),
        1..=MAX_SIGNATURES => parsed(message.headers, &SIGNATURE)?,
        _ => return Err(Error(format!("a request has at most {MAX_SIGNATURES} signatures that are tagged {TAG}"))),
    };
    tagged.map(|(label, input)| claim(message, label, input, &signatures)).collect()
}

fn claim(message: &Message<'_>, label: &str, input: &InnerList, signatures: &Dictionary) -> Result<Claim, Error> {
    let time = |name: &str| {
        let seconds = input.params.get(name).and_then(|value| u64::try_from(i64::from(value.as_integer()?)).ok());
        seconds.ok_or_else(|| Error(format!("a signature needs `{name}`, in Unix seconds")))
    };
    let key_id = text(&input.params, "keyid")
        .filter(|id| (1..=MAX_KEY_ID_LEN).contains(&id.len()))
        .ok_or("a signature needs `keyid`, the JWK thumbprint in base64url")?;
    if !input.items.iter().any(|component| matches!(name(component), "@authority" | "@target-uri")) {
        return Err("a signature must cover \"@authority\" or \"@target-uri\"".into());
    }
    Ok(Claim {
        key_id: key_id.into(),
        created: time("created")?,
        expires: time("expires")?,
        nonce: text(&input.params, "nonce").map(String::from),
        algorithm: text(&input.params, "alg").map(String::from),
        base: base::of(message, input)?,
        directory: directory(message.headers, label, input)?,
        digests: digests(message.headers, input)?,
        signature: signatures
            .get(label)
            .and_then(bytes)
            .ok_or("Signature lacks the bytes for a label of Signature-Input")?
            .into(),
    })
}

fn directory(headers: &HeaderMap, label: &str, input: &InnerList) -> Result<Option<DirectoryUrl>, Error> {
    let Some(first_line) = headers.get(&SIGNATURE_AGENT) else { return Ok(None) };
    if !input.items.iter().any(|component| name(component) == SIGNATURE_AGENT) {
        return Err("a signature must cover its Signature-Agent".into());
    }
    let agent = if first_line.as_bytes().trim_ascii_start().starts_with(b"\"") {
        parsed::<Item>(headers, &SIGNATURE_AGENT)?
    } else {
        let mut members: Dictionary = parsed(headers, &SIGNATURE_AGENT)
            .map_err(|_| "Signature-Agent is a quoted URL, or a dictionary of them")?;
        members.retain(|key, _| covers(input, SIGNATURE_AGENT.as_str(), key.as_str()));
        match members.get(label).or(members.values().next().filter(|_| members.len() == 1)) {
            Some(ListEntry::Item(member)) => member.clone(),
            _ => return Err("a signature must cover one member of Signature-Agent, or the one with its label".into()),
        }
    };
    // Parameters could change what the URL means, so the draft has such a member ignored.
    agent.params.is_empty().then(|| name(&agent).parse()).transpose()
}

fn digests(headers: &HeaderMap, input: &InnerList) -> Result<Vec<Digest>, Error> {
    if !input.items.iter().any(|component| name(component) == CONTENT_DIGEST) {
        return Ok(Vec::new());
    }
    let members: Dictionary = parsed(headers, &CONTENT_DIGEST)?;
    let covered = members.iter().filter(|(key, _)| covers(input, CONTENT_DIGEST.as_str(), key.as_str()));
    let read = covered.filter_map(|(key, member)| match key.as_str() {
        "sha-256" => Some(bytes(member).and_then(|hash| hash.try_into().ok()).map(Digest::Sha256)),
        "sha-512" => Some(bytes(member).and_then(|hash| hash.try_into().ok()).map(Digest::Sha512)),
        _ => None,
    });
    let digests = read.collect::<Option<Vec<_>>>().filter(|digests| !digests.is_empty());
    digests.ok_or("a covered Content-Digest needs a sha-256 or a sha-512".into())
}

/// Whether a member of a dictionary is covered, alone or with its whole field.
fn covers(input: &InnerList, field: &str, key: &str) -> bool {
    input
        .items
        .iter()
        .any(|component| name(component) == field && text(&component.params, "key").is_none_or(|named| named == key))
}

fn bytes(member: &ListEntry) -> Option<&[u8]> {
    if let ListEntry::Item(item) = member { item.bare_item.as_byte_sequence() } else { None }
}
