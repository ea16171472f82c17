//! The fields of `envoy.service.auth.v3` that are used, under their own numbers.

use bytes::Bytes;
use prost::Message;

#[derive(Message)]
pub struct CheckRequest {
    #[prost(message, required, tag = 1)]
    pub attributes: Attributes,
}

#[derive(Message)]
pub struct Attributes {
    #[prost(message, required, tag = 1)]
    pub source: Peer,
    #[prost(message, required, tag = 4)]
    pub request: Request,
    /// A map that the route's configuration gives, so that no client can write it.
    #[prost(message, repeated, tag = 10)]
    pub context_extensions: Vec<Header>,
}

#[derive(Message)]
pub struct Peer {
    #[prost(message, required, tag = 1)]
    pub address: Address,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, required, tag = 1)]
    pub socket: SocketAddress,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(string, tag = 2)]
    pub address: String,
}

#[derive(Message)]
pub struct Request {
    #[prost(message, required, tag = 2)]
    pub http: HttpRequest,
}

#[derive(Message)]
pub struct HttpRequest {
    #[prost(string, tag = 2)]
    pub method: String,
    /// A map, which on the wire is a list of its entries.
    #[prost(message, repeated, tag = 3)]
    pub headers: Vec<Header>,
    #[prost(bytes = "bytes", tag = 4)]
    pub path: Bytes,
    #[prost(bytes = "bytes", tag = 5)]
    pub host: Bytes,
    #[prost(string, tag = 6)]
    pub scheme: String,
    #[prost(bytes = "bytes", tag = 11)]
    pub body: Bytes,
    #[prost(bytes = "bytes", tag = 12)]
    pub raw_body: Bytes,
    /// In place of `headers`, with `encode_raw_headers`.
    #[prost(message, required, tag = 13)]
    pub header_map: HeaderList,
}

#[derive(Message)]
pub struct HeaderList {
    #[prost(message, repeated, tag = 1)]
    pub headers: Vec<Header>,
}

#[derive(Message)]
pub struct Header {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(bytes = "bytes", tag = 2)]
    pub value: Bytes,
    #[prost(bytes = "bytes", tag = 3)]
    pub raw_value: Bytes,
}

#[derive(Message)]
pub struct CheckResponse {
    #[prost(message, required, tag = 1)]
    pub status: Code,
    #[prost(message, optional, tag = 2)]
    pub denied: Option<Denied>,
    #[prost(message, optional, tag = 3)]
    pub allowed: Option<Allowed>,
}

/// A gRPC status or an HTTP one.
#[derive(Message)]
pub struct Code {
    #[prost(int32, tag = 1)]
    pub code: i32,
}

#[derive(Message)]
pub struct Denied {
    #[prost(message, required, tag = 1)]
    pub status: Code,
    #[prost(message, repeated, tag = 2)]
    pub headers: Vec<HeaderOption>,
    #[prost(bytes = "bytes", tag = 3)]
    pub body: Bytes,
}

#[derive(Message)]
pub struct Allowed {
    /// Each replaces the client's.
    #[prost(message, repeated, tag = 2)]
    pub headers: Vec<HeaderOption>,
    #[prost(string, repeated, tag = 5)]
    pub headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = 6)]
    pub response_headers: Vec<HeaderOption>,
}

#[derive(Message)]
pub struct HeaderOption {
    #[prost(message, required, tag = 1)]
    pub header: Header,
}
