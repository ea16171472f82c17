//! A caller and its decision, as the views see them.

use std::net::IpAddr;

use saip_crawlers::Confirmation;
use saip_limits::{ClientNetwork, Party};
use saip_policy::Decision;
use saip_proto::Outcome;
use saip_traffic::{Verdict, Visitor};
use saip_verify::{Caller, Evidence};

/// A request that is signed and names a crawler is that crawler's only if it is confirmed.
pub fn visitor(caller: &Caller) -> Visitor<'_> {
    let is_signed = caller.protocol().is_some();
    match (caller.crawler().map(|claim| (&claim.crawler, claim.confirmation())), caller.claimed_name()) {
        (Some((crawler, confirmation)), _) if !is_signed || confirmation == Confirmation::Confirmed => {
            Visitor::Crawler { name: &crawler.name, purpose: crawler.purpose, confirmation }
        }
        (_, Some(name)) => Visitor::Agent { name, is_verified: caller.evidence() == Evidence::Signature },
        (_, None) => Visitor::Anonymous,
    }
}

/// Who pays for a request's place in a log or a view.
pub fn party(caller: &Caller, client: IpAddr) -> Party<'_> {
    match caller.identities().first().filter(|_| caller.evidence() == Evidence::Signature) {
        Some(identity) => Party::Vendor(identity.name.subject().vendor),
        None => Party::Client(ClientNetwork::of(client)),
    }
}

pub fn verdict_of(decision: &Decision) -> Verdict {
    match (&decision.verdict, decision.outcome()) {
        (Ok(_), _) if decision.observed.is_some() => Verdict::WouldRefuse,
        (Ok(_), _) => Verdict::Served,
        (Err(_), Outcome::Throttled) => Verdict::Throttled,
        (Err(refusal), _) if refusal.rule.is_some() => Verdict::Blocked,
        (Err(_), _) => Verdict::Failed,
    }
}
