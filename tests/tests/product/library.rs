//! The tower layer of `saip-verify`, in real axum and hyper servers.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::{Extension, Router};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use saip_tests::agent::{Signing, anonymous, forged, get, signed, vendor_key};
use saip_tests::client::{Client, connect};
use saip_tests::dns::{self, Dns};
use saip_tests::http2::Http2;
use saip_tests::process::{PATIENCE, Process, built};
use saip_tests::vendor::{Vendor, ZONE, with_lines};
use saip_verify::{Builder, Caller, NonceStore};
use tower_layer::Layer;
use tower_service::Service;

use crate::assert_holds;
use crate::web_bot_auth::pinned;

const ID: &str = "acme.example.crawler.x";

/// A service that says what the layer has told it, and how long a body it has got.
struct Server {
    address: SocketAddr,
    _dns: Dns,
}

impl Server {
    /// `records` are those of the vendor's zone. The same routes are nested under `/nested`.
    fn start(records: &str, builder: Builder) -> Self {
        let (builder, dns) = with_dns(builder, records);
        let routes = Router::new().fallback(describe).layer(builder.build().unwrap());
        let app = routes.clone().nest_service("/nested", routes);
        let serve = async |listener| {
            axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await.unwrap()
        };
        Self { address: listen(serve), _dns: dns }
    }

    fn ask(&self, request: impl AsRef<[u8]>) -> String {
        String::from_utf8(Client::new(self.address).ask(request).body).unwrap()
    }
}

fn with_dns(builder: Builder, records: &str) -> (Builder, Dns) {
    let reverse = "1.0.0.127 PTR crawl.vendor.example.";
    let dns = Dns::start(&[(ZONE, dns::Signing::Unsigned, records), ("in-addr.arpa", dns::Signing::Unsigned, reverse)]);
    (builder.dns_server(dns.authority).without_dnssec(), dns)
}

fn listen<F: Future>(serve: impl FnOnce(tokio::net::TcpListener) -> F + Send + 'static) -> SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { drop(serve(tokio::net::TcpListener::from_std(listener).unwrap()).await) })
    });
    address
}

async fn describe(Extension(caller): Extension<Caller>, body: Bytes) -> String {
    let is_crawler = caller.is_verified_as(&"*.crawler.*".parse().unwrap());
    let name = caller.verified_name().unwrap_or("-");
    format!("{} {:?} {name} {is_crawler} {}", caller.outcome(), caller.evidence(), body.len())
}

fn with_pinned_key() -> Builder {
    Builder::new().key("acme.*.*", &vendor_key().public_key().to_string()).vendor("acme", "acme.example")
}

#[test]
fn a_service_learns_who_has_signed_and_gets_no_name_from_a_forgery_or_a_replay() {
    let (vendor, pass) = (Vendor::default(), "pass Signature vendor.example.crawler.one true 0");
    let server = Server::start(&vendor.saip("keygen --id vendor.example.crawler.one --out key"), Builder::new());
    let request = vendor.get("/a?b", "key");
    assert_eq!(server.ask(request.replace("/a?b", "/c")), "sig_invalid Claim - false 0");
    assert_eq!([(); 2].map(|()| server.ask(&request)), [pass, "nonce_reused Claim - false 0"]);
    assert_eq!(server.ask(vendor.get("/nested/a", "key")), pass);
    assert_eq!(server.ask(anonymous()), "anonymous None - false 0");
    assert_eq!(server.ask(get("/", "SAIP: nonsense\r\n")), "malformed Claim - false 0");
}

#[test]
fn a_type_that_the_record_does_not_prove_is_not_verified() {
    let server =
        Server::start(&format!("x._saip TXT \"{}\"", saip_tests::agent::record(&vendor_key())), Builder::new());
    assert_eq!(server.ask(signed("vendor.example.crawler.x")), "pass Signature vendor.example.crawler.x false 0");
}

#[test]
fn a_signed_body_is_checked_and_reaches_the_service_whole_even_if_it_is_too_long_to_check() {
    let vendor = Vendor::default();
    let records = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key");
    let server = Server::start(&records, Builder::new().assume_https().max_body_bytes(200_000));
    let post = |len| vendor.post("/", &"z".repeat(len), "key");
    assert_eq!(server.ask(post(200_000)), "pass Signature vendor.example.apertoid.helper false 200000");
    assert_eq!(server.ask(post(9).replace("zzzzzzzzz", "zzzzzzzzy")), "sig_invalid Claim - false 9");
    assert_eq!(server.ask(post(200_001)), "body_too_large Claim - false 200001");
    let chunked = post(300_000).replace("Content-Length: 300000", "Transfer-Encoding: chunked");
    let chunked = chunked.replace("\r\n\r\n", "\r\n\r\n493e0\r\n") + "\r\n0\r\n\r\n";
    assert_eq!(server.ask(chunked), "body_too_large Claim - false 300000");
}

#[test]
fn web_bot_auth_needs_https_and_the_sites_own_host() {
    let server = Server::start("", with_pinned_key().trusted_proxy("127.0.0.1").host("Site.example"));
    let request = |host| pinned(host, saip_tests::agent::now());
    let secured = |host| with_lines(&request(host), "X-Forwarded-Proto: https\r\n");
    assert_holds(&server.ask(secured("site.example")), "pass Signature acme.example.web-bot-auth.");
    assert_eq!(server.ask(secured("other.example")), "sig_invalid Claim - false 0");
    assert_eq!(server.ask(request("site.example")), "insecure_transport Claim - false 0");
}

#[test]
fn a_crawler_is_confirmed_by_the_name_of_its_address() {
    let server = Server::start("crawl A 127.0.0.1", Builder::new().crawler("VendorBot", &["vendor.example"]));
    let request = get("/", "User-Agent: vendorbot/1\r\n");
    assert_eq!(server.ask(&request), "partial Network - false 0");
    assert_eq!(Client::from("127.0.0.2", server.address).ask(&request).body, b"unproven_claim Claim - false 0");
}

#[test]
fn servers_that_share_a_nonce_store_accept_a_signature_once() {
    /// `None` is a store that is down.
    #[derive(Clone)]
    struct Store(Arc<Mutex<Option<HashSet<[u8; 16]>>>>);

    impl NonceStore for Store {
        async fn insert(&self, nonce: [u8; 16], keep_for: Duration) -> Result<bool, axum::BoxError> {
            assert!(keep_for >= Duration::from_secs(300));
            Ok(self.0.lock().as_mut().ok_or("down")?.insert(nonce))
        }
    }

    let (store, request) = (Store(Arc::new(Mutex::new(Some(HashSet::new())))), signed("acme.crawler.x"));
    let servers = [(); 2].map(|()| Server::start("", with_pinned_key().nonce_store(store.clone())));
    assert_eq!(servers[0].ask(&request), format!("pass Signature {ID} true 0"));
    assert_eq!(servers[1].ask(&request), "nonce_reused Claim - false 0");
    store.0.lock().take();
    assert_eq!(servers[0].ask(signed(ID)), "temperror Claim - false 0");
}

#[test]
fn a_hyper_service_gets_the_caller_over_http_2() {
    let (builder, _dns) = with_dns(with_pinned_key(), "");
    let service = builder.build().unwrap().layer(Router::new().fallback(describe));
    let address = listen(async move |listener| {
        let (stream, _) = listener.accept().await.unwrap();
        let respond = hyper::service::service_fn(move |request| service.clone().call(request));
        hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), respond)
            .await
    });
    let reply = Http2::over(connect(None, address, PATIENCE).unwrap(), false).signed(&Signing::by(ID)).unwrap();
    assert_eq!(String::from_utf8(reply.body).unwrap(), format!("pass Signature {ID} true 0"));
}

#[test]
fn a_value_that_cannot_be_read_is_named() {
    let error = |builder: Builder| builder.build().unwrap_err().to_string();
    assert_holds(&error(Builder::new().key("acme.*.*", "short")), "key(\"acme.*.*\"): ");
    assert_holds(&error(Builder::new().trusted_proxy("10.0.0.0/33")), "like 10.0.0.0/8");
    assert_holds(&error(Builder::new().host("site.example:443")), "is not a name");
    assert_holds(&error(Builder::new().vendor("acme.example", "acme")), "each short name once");
}

#[test]
fn the_example_greets_an_agent_and_refuses_a_forgery() {
    let (dns, key) = (Dns::start(&[]), vendor_key().public_key().to_string());
    let mut command = Command::new(built("examples/axum"));
    let example = Process::start(command.args(["127.0.0.1:0", ID, &key]).env("DNS_SERVER", dns.authority.to_string()));
    let mut client = Client::new(example.logged("listening on http://").parse().unwrap());
    assert_eq!(client.ask(signed(ID)).body, format!("Hello, {ID}.\n").as_bytes());
    assert_eq!(client.ask(forged(ID)).verdict(), "403 sig_invalid");
}
