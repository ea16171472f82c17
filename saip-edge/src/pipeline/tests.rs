//! The shared test vectors, each through a fresh pipeline at the vectors' own time.

use std::sync::Arc;

use http::HeaderMap;
use saip_limits::clock::Now;
use saip_verify::internal::{DnsConfig, Dnssec, Head, Request};
use serde_json::Value;

use super::Pipeline;
use crate::config::{self, Config};
use crate::explain::{Offline, SavedRequest};
use crate::kernel::SubjectHasher;
use crate::node::Node;
use crate::state::Store;

const VECTORS: &str = include_str!("../../../saip-proto/tests/vectors/saip.json");
const ID: &str = "acme.crawler.nyc-042";

/// The results of sending the case's request twice.
async fn judge(case: &Value, unix: u64) -> [&'static str; 2] {
    let records = case["dns"].as_object().unwrap().iter().flat_map(|(name, texts)| {
        texts.as_array().unwrap().iter().map(move |text| (format!("{name}."), text.as_str().unwrap().to_owned()))
    });
    let dns = crate::demo::dns::start(records.collect()).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("edge.toml");
    let mut text = format!(
        "listen = [{{ address = '127.0.0.1:0', upstream = 'http://127.0.0.1:1' }}]
         dns = {{ servers = ['{dns}'], dnssec = 'off' }}
         vendors.acme = 'acme.example'\n"
    );
    if let Some(secret) = case["secret"].as_str() {
        std::fs::write(folder.path().join("secret"), secret).unwrap();
        text +=
            &format!("key = [{{ subject = '{ID}', secret_file = 'secret', rolling = {} }}]", case["rolling"] == true);
    }
    std::fs::write(&path, text).unwrap();
    let (config, now) = (config::load(&path).unwrap(), Now { unix_ms: unix * 1000, ..Now::read() });
    let store = Arc::new(Store::open(&config.state_dir).unwrap());
    let shared = Node::new(
        &config,
        &store,
        SubjectHasher::random(),
        None,
        tokio::runtime::Handle::current(),
        Default::default(),
        now,
    )
    .unwrap();
    let next = case["next"].as_u64().unwrap_or_default();
    shared.ledgers.instances.change(&ID.replace('.', " "), |instance| instance.next = next).unwrap();
    let pipeline = Pipeline::start(Arc::new(shared), 0);

    let mut headers = HeaderMap::new();
    headers.insert("saip", case["header"].as_str().unwrap().parse().unwrap());
    let part = |name: &str| case["request"][name].as_str();
    headers.extend(part("user_agent").map(|value| (http::header::USER_AGENT, value.parse().unwrap())));
    let (headers, peer) = (&headers, [192, 0, 2, 1].into());
    let request = match part("method").zip(part("target")) {
        Some((method, target)) => {
            Request::http(Head { method, target, headers, is_tls: false, peer }, |_| false, now).unwrap()
        }
        None => Request::smtp(headers, part("helo").unwrap(), peer, now),
    };
    let send = async || pipeline.decide(&request, &pipeline.identify(&request).await, None).await.outcome().as_str();
    [send().await, send().await]
}

#[tokio::test(flavor = "local")]
async fn each_vector_has_its_result_and_is_served_at_most_once() {
    let vectors: Value = serde_json::from_str(VECTORS).unwrap();
    let cases = vectors["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 44);
    for case in cases {
        let first = case["result"].as_str().unwrap();
        let second = if ["pass", "self_asserted", "aloi_mismatch"].contains(&first) { "nonce_reused" } else { first };
        assert_eq!(judge(case, vectors["now"].as_u64().unwrap()).await, [first, second], "{}", case["name"]);
    }
}

#[tokio::test(flavor = "local")]
async fn each_apertoid_vector_has_its_result() {
    let vectors: Value = serde_json::from_str(include_str!("../../../saip-proto/tests/vectors/apertoid.json")).unwrap();
    let now = Now { unix_ms: vectors["now"].as_u64().unwrap() * 1000, ..Now::read() };
    let records = vectors["dns"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(name, texts)| (format!("{name}."), texts[0].as_str().unwrap().to_owned()));
    let servers = vec![crate::demo::dns::start(records.collect()).await.unwrap()];
    for case in vectors["cases"].as_array().unwrap() {
        let dns = DnsConfig { servers: servers.clone(), dnssec: Dnssec::Off, trust_anchor: None };
        let offline = Offline::new(Config { dns, ..config::without_file().unwrap() }, now).unwrap();
        let [method, target, body, header, result] =
            ["method", "target", "body", "header", "result"].map(|name| case[name].as_str().unwrap());
        let headers = HeaderMap::from_iter([("apertoid-signature".parse().unwrap(), header.parse().unwrap())]);
        let saved = SavedRequest {
            method: method.into(),
            target: target.into(),
            is_https: true,
            headers,
            body: body.into(),
            client: [192, 0, 2, 1].into(),
        };
        assert_eq!(offline.judge(&saved, now).await.outcome().as_str(), result);
    }
}
