//! A registry's messages. Each is written as it is read, and opens only as the kind and the text that were signed.

use std::sync::LazyLock;

use saip_proto::registry::{
    Blob, Change, Checkpoint, Entry, Envelope, Feed, Info, Log, Lookup, Member, Payload, Request, Roster, Seed, Vote,
};
use saip_proto::{PrivateKey, SigningKey};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::signing::{NOW, key};

static KEY: LazyLock<PrivateKey> = LazyLock::new(key);

/// The input is a payload, an envelope, an entry of the membership log, or a proof about that log.
pub fn check(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    request(text)
        | round_trip::<Envelope>(text).is_some()
        | round_trip::<Vote>(text).is_some()
        | round_trip::<Lookup>(text).is_some()
        | round_trip::<Feed>(text).is_some()
        | round_trip::<Info>(text).is_some()
        | round_trip::<Seed>(text).is_some()
        | entry(text)
        | proof(text)
}

fn round_trip<T: Serialize + DeserializeOwned>(text: &str) -> Option<T> {
    let read: T = serde_json::from_str(text).ok()?;
    let written = serde_json::to_string(&read).unwrap();
    // A float may come back one bit off, and only an operator's view of the members has any.
    let again = serde_json::to_string(&serde_json::from_str::<T>(&written).unwrap()).unwrap();
    assert!(again == written || written.contains("\"members\""), "{written} becomes {again}");
    Some(read)
}

fn request(text: &str) -> bool {
    let Some(request) = round_trip::<Request>(text) else { return false };
    // Whoever checks a request with another JSON reader must see the same one.
    if let Ok(plain @ Value::Object(_)) = serde_json::from_str(text) {
        assert_eq!((&plain["action"], &plain["ts"]), (&json!(request.action.name()), &json!(request.ts)));
        assert_eq!(json!(serde_json::from_value::<Request>(plain).unwrap()), json!(request));
    }
    let sig = Blob(KEY.sign(format!("saip-registry/1 request\n{text}").as_bytes()).into());
    let body = serde_json::to_vec(&Envelope { payload: text.into(), key: KEY.public_key(), sig }).unwrap();
    let envelope: Envelope = serde_json::from_slice(&body).unwrap();
    assert_eq!(json!(envelope.open::<Request>().unwrap()), json!(request));
    assert!(envelope.open::<Value>().is_err(), "a request passes for a {}", Value::KIND);
    true
}

fn founders() -> String {
    json!(Entry::Founders(vec![Member { key: KEY.public_key(), url: "https://a.example".into() }])).to_string()
}

fn founded() -> Roster {
    let mut roster = Roster::default();
    roster.apply(&founders()).unwrap();
    roster
}

fn entry(text: &str) -> bool {
    let Some(entry) = round_trip::<Entry>(text) else { return false };
    let (before, mut roster) = (founded(), founded());
    if roster.apply(text).is_err() {
        assert_eq!(
            (roster.federation, roster.members, roster.terms),
            (before.federation, before.members, before.terms)
        );
        return true;
    }
    let Entry::Votes(votes) = entry else { panic!("the federation is founded twice") };
    assert!(votes.contains(&vote()), "the members change without the founder's vote");
    assert!(roster.apply(text).is_err(), "a vote counts twice");
    true
}

/// The only one that the founder has signed.
fn vote() -> Envelope {
    let change =
        Change::Join(Member { key: PrivateKey::from_seed(&[8; 32]).public_key(), url: "https://b.example".into() });
    Envelope::sign(&Vote { federation: founded().federation, change, term: 0, ts: NOW }, &*KEY)
}

fn log(size: u64) -> Log {
    (0..size).map(|entry| entry.to_string()).collect()
}

/// A peer chooses two checkpoints, an index and a proof.
fn proof(text: &str) -> bool {
    let Ok((old, new, index, inclusion)) = serde_json::from_str::<(Checkpoint, Checkpoint, u64, _)>(text) else {
        return false;
    };
    let (is_included, is_extended) = (new.includes(index, &inclusion), new.extends(&old, &inclusion.proof));
    if new == log(7).checkpoint() {
        assert!(!is_included || (index < 7 && inclusion.entry == index.to_string()), "a false entry is proved");
        // RFC 6962's proofs do not bind a size by themselves. The checkpoint's signature does.
        let is_earlier = (1..=7).any(|size| log(size).checkpoint().root == old.root);
        assert!(!is_extended || is_earlier, "a rewritten log is proved");
    }
    is_included || is_extended
}

/// A request for each action, and each other message.
pub fn seeds() -> Vec<String> {
    let (key, id, domain) = (KEY.public_key(), "acme.example.crawler.a", "acme.example");
    let instance = json!({ "id": id, "key": key, "version": "v2", "hardware": "BAAA" });
    let evidence = json!({ "attest": "AAAA", "signature": "AAAA" });
    let actions = [
        json!({ "action": "register", "domain": domain, "short": "acme", "webhook": null }),
        json!({ "action": "enrol", "instances": [instance] }),
        json!({ "action": "rotate", "instance": instance, "old_until": NOW }),
        json!({ "action": "revoke", "ids": [id] }),
        json!({ "action": "authorize", "domain": domain, "verifier": key, "is_allowed": true }),
        json!({ "action": "reports", "domain": domain }),
        json!({ "action": "renegotiate", "id": id, "verifier": key, "reason": "system-restart", "alg": "ed25519",
                "reply_key": key, "evidence": evidence }),
        json!({ "action": "seed", "id": id, "reply_key": key }),
        json!({ "action": "violation", "id": id, "violation": "rate-exceeded", "penalty": "warn" }),
        json!({ "action": "anomaly", "id": id, "anomaly": "clone" }),
        json!({ "action": "approve", "domain": domain, "short": "acme" }),
        json!({ "action": "enrol-edge", "edge": key, "is_allowed": false }),
        json!({ "action": "vote", "vote": vote() }),
    ];
    let requests = actions.map(|mut request| {
        (request["registry"], request["ts"], request["nonce"]) = (json!(key), json!(NOW), json!(Blob(vec![1; 16])));
        request
    });
    let (old, new) = (log(3).checkpoint(), log(7).checkpoint());
    let others = [
        json!(vote()),
        json!(vote().open::<Vote>().unwrap()),
        json!(Entry::Votes(vec![vote()])),
        json!({ "id": id, "keys": [{ "key": key, "expires": 1 }], "is_revoked": false, "has_seeds": true, "issued": 1, "ttl": 60 }),
        json!({ "after": 0, "events": [[1, { "event": "named", "short": "acme", "domain": domain }]], "issued": 1 }),
        json!({ "federation": "AAAA", "members": [], "terms": [[key, 1]] }),
        json!({ "id": id, "start": 1, "alg": "hmac-sha256", "sealed": "AAAA" }),
        json!([old, new, 2, log(7).inclusion(2)]),
        json!([old, new, 0, { "entry": "", "proof": log(7).consistency(3) }]),
    ];
    requests.iter().chain(&others).map(Value::to_string).chain([founders()]).collect()
}
