//! Holds a verified agent to its letter of intent.

use http::header;
use saip_proto::{Breach, Letter, Penalty, Violation};
use saip_verify::internal::Request;

/// What an agent is told beside the answer, whether it is served or not.
#[derive(Debug, Default)]
pub struct Notices {
    pub next_sequence: Option<u64>,
    /// How the request breaks its agent's letter.
    pub violations: Vec<Breach>,
    pub self_report: Option<Breach>,
    pub penalty: Penalty,
}

impl Notices {
    /// As headers, in printable ASCII.
    pub fn for_agent(&self) -> impl Iterator<Item = (&'static str, String)> {
        let next = self.next_sequence.map(|next| ("SAIP-Next-Seq", next.to_string()));
        next.into_iter().chain(self.of_violations().map(|notice| ("SAIP-Violation", notice)))
    }

    /// One for each violation, found or reported.
    pub fn of_violations(&self) -> impl Iterator<Item = String> {
        let is_news = |report: &&Breach| self.violations.iter().all(|found| found.violation() != report.violation());
        self.violations.iter().chain(self.self_report.iter().filter(is_news)).map(|breach| breach.notice(self.penalty))
    }
}

/// How a request breaks a letter. `keeps_to_rate` says whether it fits in the rate that the letter declares.
pub fn breaches(letter: &Letter, request: &Request<'_>, keeps_to_rate: bool) -> Vec<Breach> {
    let mut breaches = Vec::new();
    if let Some(target) = request.target() {
        breaches.extend(letter.check_readings(target, request.paths()));
        let mut sent = request.headers.get_all(header::USER_AGENT).iter().map(|value| value.as_bytes());
        let first = sent.next().unwrap_or_default();
        breaches.extend([first].into_iter().chain(sent).find_map(|sent| letter.check_user_agent(sent)));
    }
    if let Some(rate) = letter.rate().filter(|_| !keeps_to_rate) {
        let declared = letter.tags().find(|(name, _)| *name == "aloi-rate").unwrap_or_default().1;
        breaches.push(Breach::new(Violation::RateExceeded, declared, format!("more than {rate}")));
    }
    breaches.extend(letter.check_time(request.arrived.unix()));
    breaches
}
