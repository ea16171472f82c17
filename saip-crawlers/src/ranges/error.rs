//! Why a published list is refused.

use ipnet::IpNet;

/// What is wrong with a list. Any quoted text is short and escaped, so a message is safe to log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    #[error("the list holds no addresses")]
    Empty,
    #[error("this is an HTML or XML page, not a list of addresses")]
    Markup,
    #[error("the list's JSON is cut off at line {line}")]
    CutOff { line: usize },
    #[error("the list's JSON is broken at line {line}, column {column}")]
    Syntax { line: usize, column: usize },
    #[error("the list's JSON has a field of an unexpected kind at line {line}, column {column}")]
    Shape { line: usize, column: usize },
    #[error("the list's JSON has neither \"prefixes\" nor \"ips\"")]
    UnknownJson,
    #[error("entry {entry} of the list has no \"ipv4Prefix\", \"ipv6Prefix\" or \"ip_address\"")]
    BlankEntry { entry: usize },
    #[error("entry {entry} of the list is no address or prefix: \"{text}\"")]
    BadEntry { entry: usize, text: String },
    #[error("line {line} of the list is no address or prefix: \"{text}\"")]
    BadLine { line: usize, text: String },
    #[error("the list is too wide: {network} is more than a /{shortest}")]
    WidePrefix { network: IpNet, shortest: u8 },
    #[error("the list is too wide: its IPv4 prefixes add up to more than four /8s")]
    WideIpv4,
    #[error("the list is too wide: its IPv6 prefixes add up to more than a /16")]
    WideIpv6,
}

impl From<serde_json::Error> for RangeError {
    /// Drops serde's own message, which can quote any amount of the input.
    fn from(error: serde_json::Error) -> Self {
        let (line, column) = (error.line(), error.column());
        match error.classify() {
            serde_json::error::Category::Eof => Self::CutOff { line },
            serde_json::error::Category::Data => Self::Shape { line, column },
            _ => Self::Syntax { line, column },
        }
    }
}

/// The start of a text in printable ASCII.
pub(super) fn excerpt(text: &[u8]) -> String {
    const MAX_LEN: usize = 50;
    match text.split_at_checked(MAX_LEN) {
        Some((start, [_, ..])) => format!("{}...", start.escape_ascii()),
        _ => text.escape_ascii().to_string(),
    }
}
