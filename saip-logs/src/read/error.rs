//! Why a line cannot be read.

/// What is wrong with a line. No message quotes the line, which the caller has and must escape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the line is longer than {} MiB", crate::MAX_LINE_LEN >> 20)]
    TooLong,
    #[error("the line is not in the common or combined format, nor is it JSON")]
    UnknownFormat,
    #[error("the line is cut off")]
    CutOff,
    #[error("the client is logged by its host name, but its address is needed (in Apache, log %a in place of %h)")]
    HostName,
    #[error("the client's address is missing or is no IP address")]
    Client,
    #[error("the time is missing or cannot be read")]
    Time,
    #[error("the status is not a number of three digits")]
    Status,
    #[error("the size of the response is not a number")]
    Bytes,
    #[error("the JSON is broken at column {column}")]
    Json { column: usize },
    #[error("a JSON field is missing or of an unexpected kind, at column {column}")]
    JsonField { column: usize },
    #[error("the JSON is neither Caddy's nor saip-edge's access log")]
    UnknownJson,
    #[error("the line is from Caddy, but is no access log entry")]
    NotAccess,
    #[error("the line has version {found}, but this saip-edge reads only version {}", crate::VERSION)]
    Version { found: u64 },
}

impl From<serde_json::Error> for ParseError {
    /// Drops serde's own message, which can quote any amount of the line.
    fn from(error: serde_json::Error) -> Self {
        let column = error.column();
        match error.classify() {
            serde_json::error::Category::Eof => Self::CutOff,
            serde_json::error::Category::Data => Self::JsonField { column },
            _ => Self::Json { column },
        }
    }
}
