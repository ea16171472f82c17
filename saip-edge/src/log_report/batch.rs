//! Lines that have been read and named, and wait for their crawlers' claims to be checked.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use saip_crawlers::Confirmation;
use saip_logs::Record;
use saip_proto::Outcome;
use saip_traffic::{Verdict, Visitor};
use saip_verify::internal::Crawler;

const MAX_ENTRIES: usize = 1 << 14;
const MAX_TEXT_LEN: usize = 2 << 20;

pub struct Batch {
    entries: Vec<Entry>,
    keeps_texts: bool,
    /// The texts of all entries, one after the other.
    text: Vec<u8>,
    /// Each once.
    pub claims: Vec<Claim>,
    /// One for each of the claims, once they have been checked.
    pub confirmations: Vec<Confirmation>,
    /// By the crawler's place in memory, and the address.
    places: HashMap<(usize, IpAddr), u32>,
}

pub struct Claim {
    pub crawler: Arc<Crawler>,
    pub address: IpAddr,
}

pub struct Entry {
    pub unix_ms: u64,
    pub client: IpAddr,
    pub bytes: u64,
    /// As the edge's own log gives it. Other servers' lines were served.
    pub verdict: Verdict,
    pub is_first_of_file: bool,
    /// Its place among the batch's claims.
    claim: Option<u32>,
    is_verified: bool,
    /// Those of the signed id, the `User-Agent`, the host, the method and the target.
    lens: [u32; 5],
}

/// An entry with its texts, which are empty unless they were asked for.
pub struct Line<'a> {
    pub entry: &'a Entry,
    pub visitor: Visitor<'a>,
    pub crawler: Option<&'a Arc<Crawler>>,
    pub user_agent: &'a [u8],
    pub host: &'a [u8],
    pub method: &'a [u8],
    pub target: &'a [u8],
}

impl Batch {
    /// It has room for any usual last line, since growing would double its memory.
    pub fn new(keeps_texts: bool) -> Self {
        let (entries, text) = (Vec::with_capacity(MAX_ENTRIES), Vec::with_capacity(MAX_TEXT_LEN + (64 << 10)));
        Self { entries, keeps_texts, text, claims: Vec::new(), confirmations: Vec::new(), places: HashMap::default() }
    }

    /// Leaves an empty one in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.keeps_texts))
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES || self.text.len() >= MAX_TEXT_LEN
    }

    pub fn add(&mut self, record: &Record<'_>, crawler: Option<&Arc<Crawler>>, is_first_of_file: bool) {
        let outcome = record.result.as_ref().and_then(|result| Outcome::ALL.iter().find(|it| it.as_str() == result));
        let is_verified = outcome == Some(&Outcome::Pass);
        // An enforced crawler has a subject too, and is counted by its name.
        let signed_id = record.subject.as_deref().filter(|_| is_verified || crawler.is_none());
        let claim = crawler.filter(|_| signed_id.is_none()).map(|crawler| {
            *self.places.entry((Arc::as_ptr(crawler).addr(), record.client)).or_insert_with(|| {
                self.claims.push(Claim { crawler: crawler.clone(), address: record.client });
                self.claims.len() as u32 - 1
            })
        });
        let (user_agent, host) = (record.user_agent.as_deref(), record.host.as_deref());
        let [user_agent, host, method, target] = match self.keeps_texts {
            true => [
                user_agent.unwrap_or_default(),
                host.unwrap_or_default().as_bytes(),
                record.method.as_bytes(),
                record.target.as_bytes(),
            ],
            false => [&[][..]; 4],
        };
        let lens = [signed_id.unwrap_or_default().as_bytes(), user_agent, host, method, target].map(|text| {
            self.text.extend_from_slice(text);
            text.len() as u32
        });
        let verdict = outcome.map_or(Verdict::Served, |outcome| logged_verdict(*outcome, record.status));
        let Record { unix_ms, client, bytes, .. } = *record;
        self.entries.push(Entry { unix_ms, client, bytes, verdict, is_first_of_file, claim, is_verified, lens });
    }

    /// Its claims must have been checked.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        let mut rest = &self.text[..];
        self.entries.iter().map(move |entry| {
            let [signed_id, user_agent, host, method, target] =
                entry.lens.map(|len| rest.split_off(..len as usize).unwrap_or_default());
            let claim =
                entry.claim.map(|place| (&self.claims[place as usize].crawler, self.confirmations[place as usize]));
            let visitor = match claim {
                Some((crawler, confirmation)) => {
                    Visitor::Crawler { name: &crawler.name, purpose: crawler.purpose, confirmation }
                }
                None if signed_id.is_empty() => Visitor::Anonymous,
                None => Visitor::Agent {
                    name: str::from_utf8(signed_id).unwrap_or_default(),
                    is_verified: entry.is_verified,
                },
            };
            Line { entry, visitor, crawler: claim.map(|(crawler, _)| crawler), user_agent, host, method, target }
        })
    }
}

/// A result that refuses comes with another status if it was only observed.
fn logged_verdict(outcome: Outcome, status: u16) -> Verdict {
    match outcome {
        Outcome::Pass | Outcome::Partial | Outcome::Anonymous | Outcome::SelfAsserted => Verdict::Served,
        Outcome::NonceReused | Outcome::TimestampInvalid | Outcome::KeyUnknown if status == 401 => Verdict::Failed,
        _ if status != outcome.refusal_status() => Verdict::WouldRefuse,
        Outcome::Throttled => Verdict::Throttled,
        Outcome::Blocked | Outcome::Revoked => Verdict::Blocked,
        _ => Verdict::Failed,
    }
}
