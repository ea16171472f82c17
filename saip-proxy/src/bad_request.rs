//! Why a request is refused before the handler sees it.

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadRequest {
    pub status: StatusCode,
    pub cause: &'static str,
}

impl BadRequest {
    pub(crate) const TOO_LARGE: Self = Self::too_large("the request's headers are too large (limits.header_bytes)");
    pub(crate) const TOO_MANY_HEADERS: Self = Self::too_large("the request has too many headers (limits.header_count)");

    pub(crate) const fn malformed(cause: &'static str) -> Self {
        Self { status: StatusCode::BAD_REQUEST, cause }
    }

    pub(crate) const fn too_large(cause: &'static str) -> Self {
        Self { status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, cause }
    }
}
