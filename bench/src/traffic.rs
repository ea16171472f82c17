//! The requests of a run. They are signed ahead, so that signing is not what is measured.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use http::HeaderMap;
use saip_proto::web_bot_auth::{self, AgentForm, Message};
use saip_proto::{AgentId, Context, KeyProof, PrivateKey, SigningKey, Stamp};
use serde::Serialize;

use crate::target::Target;

const CHUNK: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Honest,
    Rcert,
    Forged,
    Replayed,
    Blocked,
    Anonymous,
    WebBotAuth,
}

/// The weight of each kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mix(Vec<(Kind, u32)>);

#[derive(Clone)]
pub struct Identity {
    pub id: String,
    pub key: PrivateKey,
}

pub struct Recipe<'a> {
    pub mix: Mix,
    /// They take turns. It may be empty if all traffic is anonymous.
    pub identities: &'a [Identity],
    pub blocked_id: &'a str,
    /// For Web Bot Auth. It must be the URL of a directory.
    pub signature_agent: Option<&'a str>,
    pub target: &'a Target,
    pub count: usize,
    /// The rate at which they will be sent, so that each is dated for its own time.
    pub rate: Option<f64>,
}

pub struct Traffic {
    chunks: Vec<Chunk>,
    /// What the replays repeat. It is sent once before the run.
    pub original: Option<Vec<u8>>,
}

#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    /// Where each request ends.
    ends: Vec<(usize, Kind)>,
}

impl Identity {
    /// Its key is derived from `master`, which makes it the same in every run and as secret as that is.
    pub fn with_own_key(id: String, master: &PrivateKey) -> Self {
        let signature = master.sign(format!("saip-bench derives the key of {id}").as_bytes());
        Self { id, key: PrivateKey::from_seed(&std::array::from_fn(|place| signature[place])) }
    }
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Honest, Self::Rcert, Self::Forged, Self::Replayed, Self::Blocked, Self::Anonymous, Self::WebBotAuth];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&if *self == Self::WebBotAuth { "web_bot_auth".into() } else { format!("{self:?}").to_lowercase() })
    }
}

impl Mix {
    pub fn only(kind: Kind) -> Self {
        Self(vec![(kind, 1)])
    }

    pub fn has(&self, wanted: impl Fn(Kind) -> bool) -> bool {
        self.0.iter().any(|(kind, _)| wanted(*kind))
    }

    fn draw(&self, random: &mut fastrand::Rng) -> Kind {
        let mut left = random.u32(..self.0.iter().map(|(_, weight)| weight).sum::<u32>());
        self.0
            .iter()
            .find(|(_, weight)| left.checked_sub(*weight).map(|rest| left = rest).is_none())
            .map_or(self.0[0].0, |(kind, _)| *kind)
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names = Kind::ALL.map(|kind| kind.to_string()).join(", ");
        let wrong =
            |part: &str| format!("{part:?} is no part of a mix; write one like honest=90,forged=10 from {names}");
        let read = |part: &str| {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let kind = Kind::ALL
                .into_iter()
                .find(|kind| kind.to_string().eq_ignore_ascii_case(&name.trim().replace('-', "_")));
            kind.zip(weight.trim().trim_end_matches('%').parse::<u16>().ok().map(u32::from)).ok_or_else(|| wrong(part))
        };
        let mut parts = text.split(',').map(read).collect::<Result<Vec<_>, _>>()?;
        parts.retain(|(_, weight)| *weight > 0);
        match parts.len() {
            1..=100 => Ok(Self(parts)),
            count => Err(format!("a mix has 1 to 100 parts with a weight above 0, not {count}")),
        }
    }
}

impl Traffic {
    /// Signs on all processors, and counts the requests in `progress`.
    pub fn sign(recipe: &Recipe<'_>, progress: &AtomicU64) -> Self {
        let start = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        // Nonces have to differ from run to run, and need not be secret.
        let seed = getrandom::u64().unwrap_or(start);
        let signer =
            |chunk: usize| Signer { recipe, start, random: fastrand::Rng::with_seed(seed.wrapping_add(chunk as u64)) };
        let original =
            recipe.mix.has(|kind| kind == Kind::Replayed).then(|| signer(usize::MAX).request(Kind::Honest, 0));
        let sign_chunk = |number: usize| {
            let (mut signer, mut chunk) = (signer(number), Chunk::default());
            for place in number * CHUNK..recipe.count.min((number + 1) * CHUNK) {
                let kind = recipe.mix.draw(&mut signer.random);
                match &original {
                    Some(original) if kind == Kind::Replayed => chunk.bytes.extend(original),
                    _ => chunk.bytes.extend(signer.request(kind, place)),
                }
                chunk.ends.push((chunk.bytes.len(), kind));
            }
            chunk.bytes.shrink_to_fit();
            progress.fetch_add(chunk.ends.len() as u64, Relaxed);
            chunk
        };
        let numbers: Vec<_> = (0..recipe.count.div_ceil(CHUNK)).collect();
        let share = numbers.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from)).max(1);
        let chunks = std::thread::scope(|scope| {
            let threads: Vec<_> = numbers
                .chunks(share)
                .map(|own| scope.spawn(|| own.iter().copied().map(sign_chunk).collect::<Vec<_>>()))
                .collect();
            threads.into_iter().flat_map(|thread| thread.join().expect("signing does not panic")).collect()
        });
        Self { chunks, original }
    }

    /// Honest requests that were made elsewhere.
    pub fn of(requests: &[Vec<u8>]) -> Self {
        let chunk = |requests: &[Vec<u8>]| {
            let ends = requests.iter().scan(0, |end, request| {
                *end += request.len();
                Some((*end, Kind::Honest))
            });
            Chunk { bytes: requests.concat(), ends: ends.collect() }
        };
        Self { chunks: requests.chunks(CHUNK).map(chunk).collect(), original: None }
    }

    pub fn count(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.ends.len()).sum()
    }

    pub fn get(&self, number: usize) -> Option<(&[u8], Kind)> {
        let (chunk, place) = (self.chunks.get(number / CHUNK)?, number % CHUNK);
        let &(end, kind) = chunk.ends.get(place)?;
        Some((&chunk.bytes[place.checked_sub(1).map_or(0, |before| chunk.ends[before].0)..end], kind))
    }
}

struct Signer<'a> {
    recipe: &'a Recipe<'a>,
    start: u64,
    random: fastrand::Rng,
}

impl Signer<'_> {
    fn request(&mut self, kind: Kind, place: usize) -> Vec<u8> {
        let lines = match kind {
            Kind::Anonymous => Vec::new(),
            Kind::WebBotAuth => self.web_bot_auth(place),
            _ => vec![("SAIP", self.saip(kind, place))],
        };
        let add = |head: String, (name, value): &(&str, String)| head + name + ": " + value + "\r\n";
        (lines.iter().fold(self.recipe.target.head(), add) + "\r\n").into_bytes()
    }

    fn time(&self, place: usize) -> u64 {
        self.start + self.recipe.rate.map_or(0, |rate| (place as f64 / rate) as u64)
    }

    fn web_bot_auth(&mut self, place: usize) -> Vec<(&'static str, String)> {
        let Recipe { identities, signature_agent, target, .. } = self.recipe;
        let (key, mut nonce) = (&identities[place % identities.len()].key, [0; 64]);
        self.random.fill(&mut nonce);
        let signer = web_bot_auth::Signer { key, agent: signature_agent.map(|url| (url, AgentForm::String)) };
        let (host, headers) = (&*target.host, &HeaderMap::new());
        let message = Message { method: "GET", is_https: true, host, target: &target.path, headers };
        signer.headers(&message, b"", (self.time(place), &nonce)).expect("the URLs are checked when they are read")
    }

    fn saip(&mut self, kind: Kind, place: usize) -> String {
        let Recipe { identities, blocked_id, target, .. } = self.recipe;
        let Identity { id, key } = &identities[place % identities.len()];
        let id = AgentId::parse(if kind == Kind::Blocked { blocked_id } else { id })
            .expect("ids are checked when they are made");
        let stamp = Stamp::from_random(self.time(place), &self.random.u128(..).to_le_bytes());
        // A forger signs something else, so the edge has all the work to do before it knows.
        let context = Context::Http { method: if kind == Kind::Forged { "PUT" } else { "GET" }, target: &target.path };
        if kind != Kind::Rcert {
            return saip_proto::sign(key, id, &stamp, context, KeyProof::Published);
        }
        let mut seed = [0; 32];
        self.random.fill(&mut seed);
        saip_proto::sign(key, id, &stamp, context, KeyProof::OneTime(&PrivateKey::from_seed(&seed)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_mix_is_read_as_people_write_it() {
        assert_eq!("Honest = 90%, forged=10,blocked=0".parse(), Ok(Mix(vec![(Kind::Honest, 90), (Kind::Forged, 10)])));
        assert_eq!("rcert".parse(), Ok(Mix::only(Kind::Rcert)));
        assert_eq!("web-bot-auth".parse(), Ok(Mix::only(Kind::WebBotAuth)));
        for wrong in ["", "honest=-1", "honset=1", "honest=0.5"] {
            assert!(wrong.parse::<Mix>().unwrap_err().contains("write one like"), "{wrong}");
        }
        assert!("honest=0".parse::<Mix>().unwrap_err().contains("a weight above 0"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_mix_that_is_read_draws_only_its_own_kinds(text in "((honest|forged|x)(=[0-9]{0,6})?,?){0,4}", seed: u64) {
            if let Ok(mix) = text.parse::<Mix>() {
                let drawn = mix.draw(&mut fastrand::Rng::with_seed(seed));
                prop_assert!(mix.has(|kind| kind == drawn));
            }
        }
    }
}
