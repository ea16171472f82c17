//! A site that greets its callers by name, and refuses forgeries and replays.
//!
//! Run it with `cargo run -p saip-verify --example axum`, which finds agents' keys in DNS. To try it with a key that
//! is not published, add `-- 127.0.0.1:3000 SUBJECT PUBLIC_KEY`. `DNS_SERVER=127.0.0.1:5353` asks a test server.

use std::net::SocketAddr;

use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use saip_verify::{Builder, Caller};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let mut verifier = Builder::new();
    if let [_, subject, public_key] = &arguments[..] {
        verifier = verifier.key(subject, public_key);
    }
    if let Ok(server) = std::env::var("DNS_SERVER") {
        verifier = verifier.dns_server(server.parse()?).without_dnssec();
    }
    let app = Router::new().fallback(greet).layer(verifier.build()?);

    let listener = tokio::net::TcpListener::bind(arguments.first().map_or("127.0.0.1:3000", String::as_str)).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

async fn greet(Extension(caller): Extension<Caller>) -> Response {
    match caller.failure() {
        Some(failure) => failure.to_response().map(axum::body::Body::from),
        None => format!("Hello, {}.\n", caller.verified_name().unwrap_or("whoever you are")).into_response(),
    }
}
