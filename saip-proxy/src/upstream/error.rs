//! Why a request could not be forwarded.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("cannot connect")]
    Connect(#[source] io::Error),
    #[error("timeouts.{0} has passed")]
    Timeout(&'static str),
    #[error("the exchange failed")]
    Exchange(#[source] h2::Error),
    #[error("the exchange failed")]
    Io(#[source] io::Error),
    #[error("{0}")]
    Protocol(&'static str),
    #[error("the request's body stalled")]
    BodyStalled,
    #[error("the request's body is broken")]
    BodyBroken,
    #[error("the Host header is invalid")]
    BadHost,
}

/// An error, with the server that a request was sent to, if it got that far.
pub struct ForwardError {
    pub cause: UpstreamError,
    pub server: Option<String>,
}

impl From<UpstreamError> for ForwardError {
    fn from(cause: UpstreamError) -> Self {
        Self { cause, server: None }
    }
}

impl UpstreamError {
    /// Whether the server was never reached.
    pub(super) fn is_of_connecting(&self) -> bool {
        matches!(self, Self::Connect(_) | Self::Timeout("connect"))
    }

    pub(super) fn is_clients_fault(&self) -> bool {
        matches!(self, Self::BodyStalled | Self::BodyBroken | Self::BadHost)
    }

    pub fn with_causes(&self) -> String {
        anyhow::Chain::new(self).map(ToString::to_string).collect::<Vec<_>>().join(": ")
    }
}
