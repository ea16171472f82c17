//! Why a TXT record cannot be used.

/// Why a record that starts with `v=saip1` cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// Something between two semicolons has no `=`.
    #[error("a tag is not of the form name=value")]
    Tag,
    /// A `pk` is not a key.
    #[error("`pk` is not an Ed25519 public key in base64")]
    Key,
    /// `exp` is not a time, or there are two.
    #[error("`exp` must be given once, in decimal Unix seconds")]
    Expiry,
    /// `kv` is not a version, or there are two.
    #[error("`kv` must be given once, as 1 to 64 of A-Z a-z 0-9 . _ -")]
    Version,
    /// An `ip` is not a network.
    #[error("`ip` must be an address or a prefix, such as 192.0.2.0/24")]
    Network,
    /// An `asn` is not a list of numbers.
    #[error("`asn` must be numbers with commas between them")]
    Asn,
    /// `mac` or `mac-type` is invalid, repeated or alone.
    #[error("`mac` must be given once, as XX:XX:XX:XX:XX:XX, with `mac-type` as `real` or `virtual`")]
    Mac,
    /// A `(` is never closed, and would make the tags behind it part of its value.
    #[error("a `(` is not closed before the next tag")]
    Parenthesis,
    /// The letter of intent has this fault.
    #[error("{0}")]
    Letter(&'static str),
}
