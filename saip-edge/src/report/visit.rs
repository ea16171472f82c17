//! One HTTP request, followed to the end of its answer for the access log and the dashboard.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};
use saip_limits::clock::{Now, monotonic};
use saip_logs::Line;
use saip_policy::Decision;
use saip_proto::{Context, Outcome};
use saip_proxy::Observer;
use saip_traffic::Verdict;
use saip_verify::Caller;
use saip_verify::internal::Request;

use super::reporter::Reporter;
use super::visitor::{party, verdict_of, visitor};

/// As in nginx's logs, the status of a request whose client has left before its answer.
const CLIENT_HAS_LEFT: u16 = 499;
/// No more of a text than this is logged, so no more is held.
const MAX_TEXT_LEN: usize = 4096;

/// It is logged and counted when it is dropped: after its answer, and after the check of its crawler.
pub struct Visit {
    reporter: Rc<Reporter>,
    seen: RefCell<Seen>,
}

struct Seen {
    /// `None` until the request has been noted.
    began: Option<Now>,
    client: IpAddr,
    version: Version,
    method: Option<Method>,
    /// The target, the host, the `User-Agent` and the `Referer`, one after the other, and the length of each.
    texts: Vec<u8>,
    lens: [Option<u16>; 4],
    caller: Caller,
    decided: Option<Decided>,
    answer: Option<Answer>,
    is_repeat: bool,
}

struct Decided {
    outcome: Outcome,
    verdict: Verdict,
    rule: Option<String>,
    breaks_robots: bool,
}

#[derive(Clone, Copy)]
struct Answer {
    status: u16,
    bytes: u64,
    duration: Duration,
}

impl Visit {
    /// `None` if nothing needs it.
    pub fn begin(reporter: &Rc<Reporter>, peer: IpAddr, version: Version) -> Option<Rc<Self>> {
        reporter.follows_requests().then(|| {
            let seen = Seen {
                began: None,
                client: peer,
                version,
                method: None,
                texts: Vec::new(),
                lens: [None; 4],
                caller: Caller::default(),
                decided: None,
                answer: None,
                is_repeat: false,
            };
            Rc::new(Self { reporter: reporter.clone(), seen: seen.into() })
        })
    }

    pub fn note_request(&self, request: &Request<'_>) {
        let Context::Http { method, target } = request.context else { return };
        let mut seen = self.seen.borrow_mut();
        (seen.began, seen.client, seen.method) = (Some(request.arrived), request.client, method.parse().ok());
        seen.note(target, Some(request.authority().as_bytes()).filter(|host| !host.is_empty()), request.headers);
    }

    /// For a request that is refused before it has been read as one. It changes nothing after [`Self::note_request`].
    pub fn note_head(&self, head: &Parts, target: &str) {
        let mut seen = self.seen.borrow_mut();
        if seen.began.is_none() {
            (seen.began, seen.method) = (Some(Now::read()), Some(head.method.clone()));
            seen.note(target, head.headers.get(header::HOST).map(HeaderValue::as_bytes), &head.headers);
        }
    }

    pub fn note_decision(self: &Rc<Self>, caller: &Caller, decision: &Decision) {
        let mut seen = self.seen.borrow_mut();
        seen.caller.clone_from(caller);
        seen.decided = Some(Decided {
            outcome: decision.outcome(),
            verdict: verdict_of(decision),
            rule: decision.refusal().and_then(|refusal| refusal.rule.as_ref()).map(ToString::to_string),
            breaks_robots: decision.breaks_robots,
        });
        if let Some(check) = self.reporter.wait_for_check(caller, seen.client) {
            let this = self.clone();
            tokio::task::spawn_local(async move { (check.await, drop(this)) });
        }
    }

    /// For a request that another proxy answers. Its status is the verdict's, and its bytes are not known.
    pub fn end_with_verdict(self: &Rc<Self>, caller: &Caller, decision: &Decision) {
        self.note_decision(caller, decision);
        self.end(Some(decision.verdict.as_ref().map_or_else(|refusal| refusal.cause.status(), |_| StatusCode::OK)), 0);
    }

    /// A proxy has asked again about a request that has its line already.
    pub fn mark_repeat(&self) {
        self.seen.borrow_mut().is_repeat = true;
    }
}

impl Observer for Visit {
    fn end(&self, status: Option<StatusCode>, bytes: u64) {
        let mut seen = self.seen.borrow_mut();
        let began = seen.began.get_or_insert_with(Now::read).monotonic;
        let duration = Duration::from_nanos(monotonic().saturating_sub(began));
        let status = status.map_or(CLIENT_HAS_LEFT, |status| status.as_u16());
        seen.answer.get_or_insert(Answer { status, bytes, duration });
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let seen = self.seen.get_mut();
        let (Some(began), Some(Answer { status, bytes, duration }), false) = (seen.began, seen.answer, seen.is_repeat)
        else {
            return;
        };
        let mut rest = &seen.texts[..];
        let [target, host, user_agent, referer] = seen.lens.map(|len| rest.split_off(..usize::from(len?)));
        let (caller, decided, claim) = (&seen.caller, seen.decided.as_ref(), seen.caller.crawler());
        let line = Line {
            unix_ms: began.unix_ms,
            client: seen.client,
            host,
            method: seen.method.as_ref().map(Method::as_str),
            target: target.and_then(|target| str::from_utf8(target).ok()),
            protocol: match seen.version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2.0",
                _ => "HTTP/1.1",
            },
            status,
            bytes,
            duration,
            user_agent,
            referer,
            subject: caller.claimed_name(),
            crawler: claim.map(|claim| claim.crawler.name.as_str()),
            purpose: claim.map(|claim| claim.crawler.purpose.as_str()),
            confirmation: claim.map(|claim| claim.confirmation().as_str()),
            result: decided.map(|decided| decided.outcome.as_str()),
            rule: decided.and_then(|decided| decided.rule.as_deref()),
        };
        self.reporter.log(&line, party(caller, seen.client));
        self.reporter.count(&saip_traffic::Visit {
            visitor: visitor(caller),
            client: seen.client,
            user_agent: user_agent.unwrap_or_default(),
            verdict: decided.map_or(Verdict::Failed, |decided| decided.verdict),
            bytes,
            breaks_robots: decided.is_some_and(|decided| decided.breaks_robots),
        });
    }
}

impl Seen {
    fn note(&mut self, target: &str, host: Option<&[u8]>, headers: &HeaderMap) {
        let [user_agent, referer] =
            [header::USER_AGENT, header::REFERER].map(|name| headers.get(name).map(HeaderValue::as_bytes));
        let target = &target.as_bytes()[..target.floor_char_boundary(MAX_TEXT_LEN)];
        let texts = [Some(target), host, user_agent, referer]
            .map(|text| text.map(|text| &text[..text.len().min(MAX_TEXT_LEN)]));
        self.lens = texts.map(|text| text.map(|text| text.len() as u16));
        self.texts = texts.map(Option::unwrap_or_default).concat();
    }
}
