//! Why a request has failed.

use std::fmt;

pub type Answer<T> = Result<T, Problem>;

#[derive(Debug)]
pub struct Problem {
    pub status: u16,
    pub detail: String,
    /// The signer has proved who it is, and the same request might succeed later.
    pub may_pass_later: bool,
    /// In seconds.
    pub retry_after: Option<u64>,
}

pub fn refuse(status: u16, detail: impl ToString) -> Problem {
    Problem { status, detail: detail.to_string(), may_pass_later: [409, 429].contains(&status), retry_after: None }
}

impl Problem {
    /// The cause is for the operator.
    fn internal(cause: impl fmt::Display) -> Self {
        tracing::error!("cannot use the database: {cause}");
        refuse(503, "the registry cannot use its database, and has changed nothing")
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        Self::internal(error)
    }
}

impl From<serde_json::Error> for Problem {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}
