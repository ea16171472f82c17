//! Whatever nginx delivers, the edge must deliver too. `SEED` and `CASES` choose other cases, or more.

mod cases;
mod message;
mod site;
mod visitor;

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cases::{Case, ClientEnd, Framing, OriginEnd, Version, body};
use message::Message;
use saip_tests::edge::Edge;
use saip_tests::nginx::Nginx;
use saip_tests::process::PATIENCE;
use site::Arrival;
use visitor::Visitor;

/// nginx at its most obliging.
const NGINX: &str = "underscores_in_headers on; large_client_header_buffers 4 32k; client_max_body_size 0;
    proxy_http_version 1.1; proxy_set_header Host $http_host; proxy_set_header Connection ''; proxy_redirect off;
    proxy_ignore_client_abort on; proxy_buffer_size 32k; proxy_buffers 8 32k; keepalive_requests 1000000;";

type Applies = fn(&Case) -> bool;

/// The requests that the edge refuses with 400 on purpose, and why.
const REFUSED: [(Applies, &str); 4] = [
    (|case| case.request.target.contains('#'), "an origin may cut a fragment off, and act on another resource"),
    (
        |case| case.request.host.contains(',') || case.request.host.contains(":80:"),
        "origins disagree on which host that is",
    ),
    (|case| case.request.other_lines.contains('['), "it is no field name, and nginx drops the line unseen"),
    (|case| case.request.other_lines.contains('\u{1}'), "RFC 9110 has no control characters in a field's value"),
];

/// What has got through one proxy.
#[derive(Debug, PartialEq, Eq)]
struct Passage {
    request: bool,
    answer: bool,
}

/// Fails if the proxy has made something look whole that is not.
fn send(case: &Case, visitor: &mut Visitor, arrivals: &mpsc::Receiver<Arrival>) -> Result<Passage, &'static str> {
    let (answer, request) = (visitor.ask(case), &case.request);
    let is_from_site = |answer: &&Message| !answer.values("x-case").is_empty();
    let patience = match (&answer, request.end) {
        (Some(answer), _) if is_from_site(&answer) => PATIENCE,
        (Some(answer), _) if answer.start[1] != "502" => Duration::ZERO,
        (None, ClientEnd::LeavesDuringUpload) if request.body.is_some_and(|body| body != (Framing::Length, 0)) => {
            Duration::from_millis(20)
        }
        _ if REFUSED.iter().any(|(applies, _)| applies(case)) => Duration::from_millis(20),
        _ => Duration::from_secs(2),
    };
    // A request that was sent again has come more than once.
    let arrival = std::iter::from_fn(|| arrivals.recv_timeout(patience).ok()).find(|it| it.number == case.number);
    let answer = answer.as_ref().filter(is_from_site);
    let expected = body(if case.answer.has_body(request.method) { case.answer.len } else { 0 });
    // Where only a close ends the body, a close that comes too soon cannot be told from its end.
    let may_be_cut = case.answer.framing == Framing::Close && case.answer.end == OriginEnd::ClosesDuringBody;
    if answer.is_some_and(|answer| answer.body != expected && !may_be_cut) {
        return Err("a damaged answer looks whole");
    }
    let is_faithful =
        |answer: &Message| answer.start[1] == case.answer.code().to_string() && answer.has_fields(&case.answer.fields);
    match arrival {
        Some(Arrival { is_faithful: false, .. }) => Err("the request has been changed"),
        _ => Ok(Passage { request: arrival.is_some(), answer: answer.is_some_and(is_faithful) }),
    }
}

#[test]
fn the_edge_delivers_every_request_and_answer_that_nginx_does() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seed, count) = (setting("SEED", 1) as u64, setting("CASES", 1200));
    let cases = Arc::new(Vec::from_iter((0..count).map(|number| Case::generate(number, seed))));
    // Debian's nginx takes an interim response for the final one, so only the edge has to get past those.
    let plain = Vec::from_iter((0..count).map(|number| Case::generate(number, seed).without_interim()));
    let [(nginxs_site, from_nginx), (edges_site, from_edge)] = [Arc::new(plain), cases.clone()].map(site::start);
    let server = format!("{NGINX} location / {{ proxy_pass http://{nginxs_site}; }}");
    let nginx = ["", "http2"].map(|listen| Nginx::start(listen, &server));
    let edge = Edge::before(&format!("http://{edges_site}"), "workers = 1");
    let mut visitors = [Visitor::new(nginx[0].address, nginx[1].address), Visitor::new(edge.address, edge.address)];

    let (mut faults, mut reasons, mut delivered) = (Vec::new(), BTreeSet::<&str>::new(), Vec::new());
    for case in cases.iter() {
        let nginxs = send(case, &mut visitors[0], &from_nginx).unwrap_or(Passage { request: false, answer: false });
        // A reset may overtake what was sent before it. To an HTTP/1.0 client, nginx passes broken chunks off as whole.
        let is_broken = match case.answer.end {
            OriginEnd::ClosesDuringBody => matches!(case.answer.framing, Framing::Chunks(..)),
            end => end == OriginEnd::ResetsDuringBody,
        };
        let wants_answer = nginxs.answer && !is_broken;
        delivered.extend(nginxs.answer.then_some(case.request.version));
        let fault = match (send(case, &mut visitors[1], &from_edge), REFUSED.iter().find(|(applies, _)| applies(case)))
        {
            (Err(fault), _) => fault,
            (Ok(edges), Some((_, reason))) if !edges.request => {
                reasons.extend(nginxs.request.then_some(*reason));
                continue;
            }
            (Ok(edges), _) if nginxs.request && !edges.request => "the request is lost",
            (Ok(edges), _) if wants_answer && !edges.answer => "the answer is lost",
            _ => continue,
        };
        faults.push(format!("{fault}: {case:?}").replace(&"a".repeat(1000), ""));
    }
    assert!(faults.is_empty(), "{} faults, which start:\n{}", faults.len(), faults[..faults.len().min(12)].join("\n"));
    assert_eq!(reasons.len(), REFUSED.len(), "only these reasons were needed: {reasons:?}");
    for version in [Version::Http10, Version::Http11, Version::Http2] {
        let number = delivered.iter().filter(|it| **it == version).count();
        println!("nginx answered {number} cases in {version:?}");
        assert!(number > count / 12, "too few cases to compare");
    }
}
