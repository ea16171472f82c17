//! The first two steps of escalation, for callers that the kernel has no id for.

use std::time::Duration;

use saip_tests::agent::{GOOD, ROGUE, anonymous, forged, get, signed};
use saip_tests::edge::TLS;
use saip_tests::http2::Body;
use saip_tests::namespace::{CLIENT, CLIENT_V6};
use saip_tests::process::{run, system, wait_until};
use saip_tests::site::Site;

use super::{HOOKS, XDP};
use crate::assert_holds;

/// More than any allowance, with what a slow machine adds to it meanwhile.
const MANY: usize = 1000;
const SLOW_REFILL: &str = "kernel.answers_per_second = 2\n";

fn crawler(purpose: &str, range: &str) -> String {
    format!("crawler = [{{ user_agent = 'Finder', purpose = '{purpose}', ranges = ['{range}'] }}]\n")
}

/// The refusals that one connection gets before it is lost, if it is.
fn answers(site: &Site, is_http2: bool, (name, value): (&str, &str)) -> usize {
    let statuses: Vec<_> = if is_http2 {
        let request = || http::Request::get("https://site.example/").header(name, value).body(Body::default()).unwrap();
        let mut client = site.edge.http2();
        (0..MANY).map_while(|_| client.ask(request()).ok()).map(|reply| reply.status).collect()
    } else {
        let mut client = site.edge.client();
        (0..MANY)
            .map_while(|_| client.try_ask(get("/", &format!("{name}: {value}\r\n"))).ok())
            .map(|it| it.status)
            .collect()
    };
    statuses.into_iter().filter(|status| *status >= 400).count()
}

#[test]
fn every_kind_of_refused_sender_is_answered_and_then_dropped_on_every_transport() {
    let forgery = forged(GOOD);
    let forgery = ("saip", forgery.lines().find_map(|line| line.strip_prefix("SAIP: ")).unwrap());
    let (browser, spider) = (("user-agent", "Mozilla/5.0"), ("user-agent", "Bytespider"));
    let rule = |subject: &str, action: &str| format!("rule = [{{ subject = '{subject}', {action} }}]");
    let (block, throttle) = ("action = 'block'", "action = 'throttle', rate = '1/day'");
    let kinds = [
        ("classes.anonymous = '1/day'".into(), browser, 500, "throttled by `classes.anonymous`"),
        (rule("198.51.100.0/24", throttle), browser, 500, "by `throttle 198.51.100.0/24`"),
        ("path = [{ path = '/', rate = '1/day' }]".into(), browser, 500, "by `path /`"),
        (rule("crawler:Bytespider", block), spider, 20, "blocked by `block crawler:"),
        (rule("crawler:Bytespider", throttle), spider, 20, "throttled by `throttle crawler:"),
        (crawler("search", "192.0.2.0/24"), ("user-agent", "Finder"), 20, "unproven_claim"),
        (String::new(), forgery, 20, "sig_invalid"),
    ];
    for (number, (settings, header, burst, cause)) in kinds.into_iter().enumerate() {
        for (transport, is_http2) in [("", false), (TLS, false), (TLS, true)] {
            let (hook, name) = HOOKS[(number + usize::from(is_http2)) % 2];
            let site = Site::start(&format!("{hook}{transport}{SLOW_REFILL}{settings}"));
            let answered = answers(&site, is_http2, header);
            assert!((burst..burst + 200).contains(&answered), "{answered} for {cause}");
            assert_eq!(site.edge.count(&format!("/kernel/{name}/dropped_requests")), 1, "{cause}");
            let status = site.edge.command("status");
            assert_holds(&status, &format!("{CLIENT}/32, dropped: requests refused as "));
            assert_holds(&status, cause);
            assert!(site.client(CLIENT_V6).try_ask(signed(GOOD)).is_ok());
        }
    }
}

#[test]
fn a_throttled_confirmed_crawler_and_any_confirmed_search_crawler_are_always_answered() {
    for (purpose, command, is_answered) in [
        ("ai-training", "throttle crawler:Finder --rate 1/day", true),
        ("search", "block crawler:Finder", true),
        ("search", &format!("block {CLIENT}"), true),
        ("ai-training", "block crawler:Finder", false),
    ] {
        let site = Site::start(&format!("{XDP}{TLS}{SLOW_REFILL}{}", crawler(purpose, CLIENT)));
        site.edge.command(command);
        let request = get("/", "User-Agent: Finder\r\n");
        let on_new = (0..150).take_while(|_| {
            site.connect(CLIENT, Duration::from_secs(5))
                .is_ok_and(|socket| saip_tests::client::Client::over(socket, true).try_ask(&request).is_ok())
        });
        // A blocked network's connection is closed after its answer.
        let is_kept = command.contains(CLIENT) || answers(&site, false, ("user-agent", "Finder")) >= MANY - 1;
        assert_eq!(is_kept, is_answered, "{purpose}, {command}");
        assert!(!is_answered || (on_new.count(), site.dropped()) == (150, [0, 0]), "{purpose}, {command}");
    }
}

#[test]
fn a_client_that_obeys_retry_after_is_not_dropped() {
    let site = Site::start(&format!("{XDP}{TLS}kernel.answers_per_second = 0"));
    let mut client = site.edge.client();
    assert_eq!(client.ask(forged(GOOD)).status, 403);
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!((client.ask(signed(GOOD)).status, site.dropped()), (200, [0, 0]));
}

#[test]
fn what_a_refused_client_sends_to_keep_or_to_close_its_connection_is_not_dropped() {
    for (hook, _) in HOOKS {
        let site = Site::start(&format!("{hook}{TLS}kernel.answers_per_second = 0"));
        for version in ["--http1.1", "--http2"] {
            let forgery = forged(GOOD).lines().find(|line| line.starts_with("SAIP: ")).unwrap().to_owned();
            let arguments = format!("--silent --insecure --max-time 20 {version} https://{}/", site.edge.address);
            assert_holds(&run(system("curl", &arguments).args(["--header", &forgery])).unwrap(), "sig_invalid");
        }
        assert_eq!(site.dropped(), [0, 0]);
    }
}

#[test]
fn a_connection_that_goes_on_serving_others_is_neither_dropped_nor_held_against_its_address() {
    let site = Site::start(&format!("{XDP}{TLS}kernel.answers_per_second = 0"));
    for _ in 0..130 {
        let mut shared = site.edge.client();
        assert_eq!(
            [anonymous(), forged(GOOD), forged(GOOD), signed(ROGUE)].map(|it| shared.ask(it).status),
            [200, 403, 403, 200]
        );
    }
    assert_eq!((site.dropped(), site.edge.count("/slowdowns")), ([0, 0], 0));
}

#[test]
fn requests_that_are_sent_ahead_of_the_drop_do_not_all_get_answers() {
    let site = Site::start(&format!("{XDP}{TLS}kernel.answers_per_second = 0"));
    let mut client = site.edge.client();
    client.write(forged(GOOD).repeat(50)).unwrap();
    assert_eq!(client.reply().unwrap().status, 403);
    client.write(forged(GOOD)).unwrap();
    wait_until("the connection to be reset", || client.reply().is_err());
    assert!(site.edge.count("/requests/sig_invalid") < 50);
}
