//! Lines that have been read and named, and wait for their crawlers' claims to be checked.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use saip_crawlers::Confirmation;
use saip_logs::Record;
use saip_proto::Outcome;
use saip_traffic::{Verdict, Visitor};
use saip_verify::internal::Crawler;

/// A batch waits for its slowest lookup, so a large one waits less often. Three are in memory at once.
const MAX_ENTRIES: usize = 1 << 17;
const MAX_TEXT_LEN: usize = 16 << 20;

#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// The texts of all entries, one after the other.
    text: Vec<u8>,
    /// Each once.
    pub claims: Vec<Claim>,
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
    pub method: &'a str,
    pub target: &'a str,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES || self.text.len() >= MAX_TEXT_LEN
    }

    pub fn add(&mut self, record: &Record<'_>, crawler: Option<&Arc<Crawler>>, keeps_texts: bool) {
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
        let [user_agent, host, method, target] = match keeps_texts {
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
        self.entries.push(Entry { unix_ms, client, bytes, verdict, claim, is_verified, lens });
    }

    /// `confirmations` has one for each of the claims.
    pub fn lines<'a>(&'a self, confirmations: &'a [Confirmation]) -> impl Iterator<Item = Line<'a>> {
        let mut rest = &self.text[..];
        self.entries.iter().map(move |entry| {
            let [signed_id, user_agent, host, method, target] =
                entry.lens.map(|len| rest.split_off(..len as usize).unwrap_or_default());
            let [signed_id, method, target] =
                [signed_id, method, target].map(|text| str::from_utf8(text).unwrap_or_default());
            let claim = entry.claim.map(|place| (&self.claims[place as usize].crawler, confirmations[place as usize]));
            let visitor = match claim {
                Some((crawler, confirmation)) => {
                    Visitor::Crawler { name: &crawler.name, purpose: crawler.purpose, confirmation }
                }
                None if signed_id.is_empty() => Visitor::Anonymous,
                None => Visitor::Agent { name: signed_id, is_verified: entry.is_verified },
            };
            Line { entry, visitor, crawler: claim.map(|(crawler, _)| crawler), user_agent, host, method, target }
        })
    }
}

/// A result that refuses comes with another status if it was only observed.
fn logged_verdict(outcome: Outcome, status: u16) -> Verdict {
    match outcome {
        Outcome::Pass | Outcome::Partial | Outcome::Anonymous | Outcome::SelfAsserted => Verdict::Served,
        _ if status != outcome.refusal_status() => Verdict::WouldRefuse,
        Outcome::Throttled => Verdict::Throttled,
        Outcome::Blocked | Outcome::Revoked => Verdict::Blocked,
        _ => Verdict::Failed,
    }
}
