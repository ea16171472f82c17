//! An issuer of Privacy Pass tokens, whose directory is on loopback.

use serde_json::{Value, json};

use crate::client::Reply;
use crate::directory::Directory;
use crate::peer::peer;

pub struct Issuer {
    pub directory: Directory,
    pub name: String,
    /// Its key's entry in a directory.
    pub listed: Value,
    jwk: Value,
}

impl Default for Issuer {
    fn default() -> Self {
        Self::at(Directory::default())
    }
}

impl Issuer {
    /// With a new key, which replaces whatever the directory has listed.
    pub fn at(directory: Directory) -> Self {
        let mut made: Value = serde_json::from_str(&peer("issuer.cjs", &json!({})).unwrap()).unwrap();
        let name = format!("localhost:{}", directory.port);
        let issuer = Self { directory, name, listed: made["listed"].take(), jwk: made["jwk"].take() };
        issuer.publish(&[&issuer.listed], "");
        issuer
    }

    /// `lines` are more headers, each with its line ending.
    pub fn publish(&self, keys: &[&Value], lines: &str) {
        let directory = json!({ "issuer-request-uri": "/token-request", "token-keys": keys });
        self.directory.serve(200, lines, &directory.to_string());
    }

    /// The edge's entry for it.
    pub fn setting(&self) -> String {
        format!("[[attester]]\nissuer = '{}'\n", self.name)
    }

    /// `Authorization` lines that answer a 401, each with its line ending. They are under the key that it names.
    #[track_caller]
    pub fn answer<const N: usize>(&self, refusal: &Reply) -> [String; N] {
        self.tokens(refusal, false)
    }

    /// The same under its own key, whichever the challenge names.
    #[track_caller]
    pub fn answer_with_own_key<const N: usize>(&self, refusal: &Reply) -> [String; N] {
        self.tokens(refusal, true)
    }

    #[track_caller]
    fn tokens<const N: usize>(&self, refusal: &Reply, own_key: bool) -> [String; N] {
        assert_eq!(refusal.status, 401, "{}", refusal.detail());
        let challenge = refusal.header("www-authenticate");
        let job =
            json!({ "jwk": self.jwk, "issuer": self.name, "challenge": challenge, "count": N, "own_key": own_key });
        let printed = peer("issuer.cjs", &job).unwrap();
        Vec::from_iter(printed.lines().map(|value| format!("Authorization: {value}\r\n"))).try_into().unwrap()
    }
}
