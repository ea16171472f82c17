//! Signs requests.

use std::time::{SystemTime, UNIX_EPOCH};

use saip_proto::{AgentId, Algorithm, Context, KeyProof, PrivateKey, Record, Secret, Signer, Stamp};

/// Instances of the vendor whose key every [`crate::edge::Edge`] has pinned.
pub const GOOD: &str = "acme.example.crawler.nyc-042";
pub const ROGUE: &str = "acme.example.crawler.ams-007";

pub fn key(seed: u8) -> PrivateKey {
    PrivateKey::from_seed(&[seed; 32])
}

pub fn vendor_key() -> PrivateKey {
    key(1)
}

/// The text of a TXT record for a key.
pub fn record(key: &PrivateKey) -> String {
    Record::for_key(key.public_key()).to_string()
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// What goes into one signature. By default it is a valid one for `GET /` by the pinned vendor.
pub struct Signing<'a> {
    pub key: PrivateKey,
    pub id: &'a str,
    pub stamp: Stamp,
    pub method: &'a str,
    pub target: &'a str,
    pub proof: KeyProof<'a>,
}

impl<'a> Signing<'a> {
    pub fn by(id: &'a str) -> Self {
        Self { key: vendor_key(), id, stamp: stamp(now()), method: "GET", target: "/", proof: KeyProof::Published }
    }

    /// The header's value.
    pub fn value(&self) -> String {
        let context = Context::Http { method: self.method, target: self.target };
        saip_proto::sign(&self.key, AgentId::parse(self.id).unwrap(), &self.stamp, context, self.proof)
    }

    /// The whole HTTP/1.1 request.
    pub fn request(&self) -> String {
        self.request_with("")
    }

    /// `lines` are more headers, each with its line ending.
    pub fn request_with(&self, lines: &str) -> String {
        format!(
            "{} {} HTTP/1.1\r\nHost: site.example\r\nSAIP: {}\r\n{lines}\r\n",
            self.method,
            self.target,
            self.value()
        )
    }
}

pub fn stamp(ts: u64) -> Stamp {
    let mut random = [0; 16];
    getrandom::fill(&mut random).unwrap();
    Stamp::from_random(ts, &random)
}

pub fn signed(id: &str) -> String {
    Signing::by(id).request()
}

pub fn signed_with(seed: u8, id: &str) -> String {
    Signing { key: key(seed), ..Signing::by(id) }.request()
}

/// By an agent whose record has the letter of intent that `tags` spell.
pub fn with_letter(seed: u8, id: &str, tags: &str, target: &str) -> String {
    let letter = Record::parse(format!("v=saip1; {tags}").as_bytes()).unwrap().unwrap().letter;
    let (id, stamp) = (AgentId::parse(id).unwrap(), stamp(now()));
    let signer = Signer::new(id, &stamp, Context::Http { method: "GET", target }).letter(letter.as_ref());
    get(target, &format!("SAIP: {}\r\n", signer.with_key(&key(seed), KeyProof::Published)))
}

pub fn forged(id: &str) -> String {
    signed_with(66, id)
}

/// The secret of [`rolling`] as a `secret_file` holds it.
pub const SECRET_FILE: &str = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcH";

/// A request that is signed with the rolling key of this number. `lines` are more headers.
pub fn rolling(id: &str, number: u64, lines: &str) -> String {
    let (id, stamp, secret) = (AgentId::parse(id).unwrap(), stamp(now()), Secret::from_bytes(&[7; 24]).unwrap());
    let signer = Signer::new(id, &stamp, Context::Http { method: "GET", target: "/" }).sequence(Some(number));
    let value = signer.with_rolling_key(secret.rolling_key(id, number), Algorithm::HmacSha256);
    get("/", &format!("SAIP: {value}\r\n{lines}"))
}

pub fn anonymous() -> String {
    get("/", "")
}

/// `lines` are more headers, each with its line ending.
pub fn get(target: &str, lines: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: site.example\r\n{lines}\r\n")
}
