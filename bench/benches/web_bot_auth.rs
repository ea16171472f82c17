//! Web Bot Auth from headers to verdict: the edge's whole pipeline beside the `web-bot-auth` crate, in turns on one
//! processor. Every signature is fresh, and both hold the keys already.

#[expect(dead_code, reason = "it has no plot")]
mod figures;

use std::rc::Rc;
use std::time::Instant;

use figures::{pin_to, spread, text};
use futures_util::future::try_join_all;
use http::{HeaderMap, HeaderName};
use saip_edge::Offline;
use saip_proto::Outcome;
use saip_proto::web_bot_auth::{AgentForm, Message, Signer, WebKey};
use saip_tests::agent::{key, now};
use saip_tests::edge::Setup;
use web_bot_auth::WebBotAuthVerifier;
use web_bot_auth::components::{CoveredComponent, DerivedComponent};
use web_bot_auth::keyring::{Algorithm, KeyRing};
use web_bot_auth::message_signatures::SignedMessage;

const KEYS: u8 = 64;
const REQUESTS: usize = 2048;
const ROUNDS: usize = 21;
const HOST: &str = "site.example";
const TARGET: &str = "/api/v1/data?page=2";

struct Peer<'a>(&'a HeaderMap);

fn main() {
    pin_to(0);
    let (mut ring, mut pins) = (KeyRing::default(), String::new());
    for (seed, public) in (0..KEYS).map(|seed| (seed, key(seed).public_key())) {
        ring.import_raw(WebKey::Ed25519(public).thumbprint(), Algorithm::Ed25519, public.as_bytes().into());
        pins += &format!("[[key]]\nsubject = 'acme.example.crawler.n{seed}'\npublic = '{public}'\n");
    }
    let setup = Setup::new("http://127.0.0.1:1", &pins);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap();
    let edge = Rc::new(runtime.block_on(async { Offline::load(&setup.path("edge.toml")) }).unwrap());
    let round = |_| {
        let peers = sign();
        let start = Instant::now();
        peers
            .iter()
            .for_each(|headers| _ = WebBotAuthVerifier::parse(&Peer(headers)).unwrap().verify(&ring, None).unwrap());
        let peer = start.elapsed().as_secs_f64();
        let [many, one] = [64, 1].map(|at_once| {
            let shares: Vec<_> = sign().chunks(REQUESTS / at_once).map(Vec::from).collect();
            let judge = |share: Vec<HeaderMap>| {
                let edge = edge.clone();
                runtime.spawn_local(async move {
                    for headers in &share {
                        assert_eq!(edge.outcome(TARGET, headers).await, Outcome::Pass);
                    }
                    share
                })
            };
            let start = Instant::now();
            let _kept = runtime.block_on(try_join_all(shares.into_iter().map(judge))).unwrap();
            start.elapsed().as_secs_f64()
        });
        [peer, many, one]
    };
    // The first round earns the keys their tables.
    let rounds: Vec<_> = (0..=ROUNDS).map(round).collect::<Vec<_>>().split_off(1);
    println!("median (least to most) of {ROUNDS} rounds\n{:32}{:26}speed against the crate", "", "µs for each");
    for (row, name) in
        ["web-bot-auth 0.7", "saip-edge, 64 requests at once", "saip-edge, one at a time"].iter().enumerate()
    {
        let time = spread(rounds.iter().map(|round| round[row] * 1e6 / REQUESTS as f64));
        println!("{name:32}{:26}{}", text(time), text(spread(rounds.iter().map(|round| round[0] / round[row]))));
    }
}

fn sign() -> Vec<HeaderMap> {
    let (keys, no_headers): (Vec<_>, _) = ((0..KEYS).map(key).collect(), HeaderMap::new());
    let message = Message { method: "GET", is_https: true, host: HOST, target: TARGET, headers: &no_headers };
    let request = |key: &saip_proto::PrivateKey| {
        let signer = Signer { key, agent: Some(("https://acme.example", AgentForm::String)) };
        let lines = signer.headers(&message, b"", (now(), &std::array::from_fn(|_| fastrand::u8(..)))).unwrap();
        let lines = lines.into_iter().chain([("Host", HOST.into())]);
        lines.map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap())).collect()
    };
    keys.iter().cycle().take(REQUESTS).map(request).collect()
}

impl SignedMessage for Peer<'_> {
    fn lookup_component(&self, component: &CoveredComponent) -> Vec<String> {
        match component {
            CoveredComponent::HTTP(field) => {
                self.0.get_all(&field.name).iter().map(|value| value.to_str().unwrap().into()).collect()
            }
            CoveredComponent::Derived(DerivedComponent::Authority { .. }) => vec![HOST.into()],
            CoveredComponent::Derived(DerivedComponent::Method { .. }) => vec!["GET".into()],
            CoveredComponent::Derived(_) => vec![format!("https://{HOST}{TARGET}")],
        }
    }
}
