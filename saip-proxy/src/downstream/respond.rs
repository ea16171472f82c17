//! Hands a request to the handler, in either version of HTTP.

use std::rc::Rc;

use http::Response;
use http::request::Parts;

use super::incoming::Incoming;
use super::validate::validate_head;
use crate::body::Content;
use crate::exchange::Exchange;
use crate::handler::Handler;
use crate::target::Target;

/// The head is borrowed, since each `async fn` that it passed through would hold a copy.
pub async fn respond<H: Handler>(
    handler: &H,
    exchange: &Rc<Exchange<H::State>>,
    head: &mut Parts,
    target: &mut Target,
    body: Incoming,
) -> Response<Content> {
    match validate_head(head, target, &handler.server().limits.get()) {
        Ok(()) => handler.respond(exchange, head, target, body).await,
        Err(error) => handler.respond_to_bad_request(exchange, head, target, error),
    }
}
