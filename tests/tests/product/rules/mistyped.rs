//! Rules as people type them: each does what was meant, or is answered with what to type.

use saip_tests::agent::{GOOD, anonymous, get, signed};
use saip_tests::edge::{Edge, Setup};

use super::start;
use crate::assert_holds;
use crate::commands::shell;

/// What a command prints on both of its outputs, after whether it succeeded.
fn outcome(setup: &Setup, words: &str) -> String {
    shell(setup, &format!("said=$(saip-edge {words} --config edge.toml 2>&1); echo \"exit $?: $said\"")).unwrap()
}

fn statuses<const N: usize>(edge: &Edge, request: &str) -> [u16; N] {
    std::array::from_fn(|_| edge.ask(request).status)
}

#[test]
fn a_subject_that_can_never_match_is_refused_with_what_to_type() {
    let edge = start("");
    for (subject, advice) in [
        ("192.0.2.30-192.0.2.39", "192.0.2.30/31 192.0.2.32/29"),
        ("192.0.2.30-39", "192.0.2.30/31 192.0.2.32/29"),
        ("192.0.2.0 - 192.0.2.255", "as 192.0.2.0/24"),
        ("2001:db8::-2001:db8::ff", "as 2001:db8::/120"),
        ("192.0.2.39-192.0.2.30", "ends before it begins"),
        ("192.0.2.*", "as 192.0.2.0/24"),
        ("192.0.x.x", "as 192.0.0.0/16"),
        ("192.168", "as 192.168.0.0/16"),
        ("192.0.2.0/255.255.255.0", "as 192.0.2.0/24"),
        ("192.0.2.7:51234", "as 192.0.2.7/32"),
        ("[2001:db8::1]", "as 2001:db8::1/128"),
        ("192.0.2.7,192.0.2.8", "each network by itself"),
        ("*.acme.example", "`acme.example.*.*`"),
        ("*.acme.co.uk", "`acme.co.uk.*.*`"),
        (".acme.example", "`acme.example.*.*`"),
        ("https://chatgpt.com", "`chatgpt.com.*.*`"),
        ("http://ChatGPT.com/", "`chatgpt.com.*.*`"),
        ("/admin", "[[path]]"),
        ("Some Bot", "user-agent:"),
    ] {
        let said = outcome(&edge.setup, &format!("block '{subject}'"));
        assert!(!said.starts_with("exit 0") && said.contains(advice), "{subject}: {said}");
    }
    assert_eq!(edge.status()["rules"].as_array().unwrap().len(), 0);
    // An earlier release may have stored such a rule.
    assert_holds(&edge.command("clear 192.0.2.30-192.0.2.39"), "no live rule to clear");
}

#[test]
fn a_subject_that_is_probably_not_meant_draws_a_warning_and_an_ordinary_one_draws_none() {
    let edge = start("vendors.acme = 'acme.example'");
    for (subject, advice) in [
        ("acme.example.*", "`acme.example.*.*`"),
        ("acme.example.crawler", "`acme.example.crawler.*`"),
        ("acme.co.uk.*", "`acme.co.uk.*.*`"),
        ("www.acme.co.uk", "`www.acme.co.uk.*.*`"),
        ("https://chatgpt.com.*", "`chatgpt.com.*.*`"),
        ("https://chatgpt.com/.*.*", "leave out the `/`"),
        ("bot.example.web-bot-auth.key-1", "thumbprint"),
        ("*.acme.de", "`acme.de.*.*`"),
        ("*.ru", "whole top-level domain"),
        ("co.uk.*.*", "nobody can own the domain `co.uk`"),
        ("acme.example.crawler.v1.2", "nobody can own the domain `acme.example.crawler`"),
        ("AS64496", "`asn:64496`"),
        ("64496", "`asn:64496`"),
        ("user-agent:\"curl\"", "its quotes are part of it"),
    ] {
        let said = outcome(&edge.setup, &format!("block '{subject}'"));
        assert!(said.starts_with("exit 0") && said.contains("warning") && said.contains(advice), "{subject}: {said}");
    }
    for subject in [
        GOOD,
        "acme.crawler.*",
        "*.crawler.nyc-042",
        "bots.internal.*.*",
        "shop.co.uk.*.*",
        "163.com.*.*",
        "192.0.2.0/24",
    ] {
        let said = outcome(&edge.setup, &format!("block '{subject}'"));
        assert!(said.starts_with("exit 0") && !said.contains("warning"), "{subject}: {said}");
    }
}

#[test]
fn a_file_with_an_entry_that_can_never_match_loads_with_a_warning() {
    let setup = Setup::new("http://127.0.0.1:9", "");
    for (settings, advice) in [
        ("rule = [{ subject = '192.0.2.30-192.0.2.39', action = 'block' }]", "192.0.2.30/31 192.0.2.32/29"),
        ("rule = [{ subject = '*.acme.example', action = 'block' }]", "`acme.example.*.*`"),
        ("path = [{ subjects = ['acme.co.uk.*'] }]", "`acme.co.uk.*.*`"),
        ("path = [{ subjects = ['partner'] }]", "has no domain or key"),
        ("path = [{ path = '/search?q=*', class = 3 }]", "without its query"),
        ("path = [{ path = '/api/.*', class = 3 }]", "only `*` stands for other text"),
        ("path = [{ path = '/users/:id', class = 3 }]", "only `*` stands for other text"),
        ("path = [{ path = '/a /b', class = 3 }]", "go in a list"),
        ("path = [{ path = '/api//x', class = 3 }]", "without doubled slashes"),
        ("path = [{ path = '/a/../b', class = 3 }]", "without doubled slashes, `.` and `..`"),
        ("path = [{ subjects = ['192.0.2.1'] }]", "only a [[rule]] or a command takes an address"),
        ("path = [{ host = '_', class = 3 }]", "a host of that name"),
        ("path = [{ path = '/a', class = 1 }]", "refuses nothing"),
        ("listen.upstreams = { 'a.example' = ':1', 'A.example' = ':2' }", "a.example has two upstreams"),
        ("listen.upstreams = { 'a.example' = 'http://127.0.0.1.3000' }", "a port follows a colon"),
        ("listen.upstreams = { 'a.example' = 'app:0' }", "nothing listens on port 0"),
        ("dns.servers = ['127.0.0.1:0']", "no resolver listens"),
        ("admin = { http = '0.0.0.0:9100', dashboard = '127.0.0.1:9100' }", "cannot listen on both"),
        ("crawler = [{ user_agent = '*OwnBot*', domains = ['a.example'] }]", "no wildcard or regular expression"),
        ("crawler = [{ user_agent = 'OwnBot, OtherBot', domains = ['a.example'] }]", "it is no list"),
    ] {
        setup.configure(settings);
        let said = outcome(&setup, "check");
        assert!(said.starts_with("exit 0") && said.contains(advice) && said.contains("with 1 warning"), "{said}");
    }
}

#[test]
fn each_name_in_a_crawlers_user_agent_is_held_to_its_ranges() {
    for names in ["'OwnBot|OtherBot'", "['OwnBot', 'OtherBot']"] {
        let edge = start(&format!("crawler = [{{ user_agent = {names}, ranges = ['192.0.2.0/24'] }}]"));
        let verdicts =
            ["OwnBot/1", "OtherBot/2", "curl"].map(|sent| edge.verdict(get("/", &format!("User-Agent: {sent}\r\n"))));
        assert_eq!(verdicts, ["403 unproven_claim", "403 unproven_claim", "200 anonymous"]);
    }
}

#[test]
fn a_lifetime_is_read_in_either_case_unless_it_could_be_minutes_or_months() {
    let edge = start("");
    assert_holds(&edge.command(&format!("block {GOOD} --for 1H")), "for 1h");
    assert_holds(&edge.try_command(&format!("block {GOOD} --for 1M")).unwrap_err(), "minutes or months");
}

#[test]
fn a_rate_over_several_units_keeps_its_burst_wherever_it_is_written_and_after_a_restart() {
    for settings in [
        "classes.anonymous = '3/3h'",
        "path = [{ rate = '3 per 3 hours' }]",
        "rule = [{ subject = '127.0.0.0/8', action = 'Throttle', rate = '3r/3h' }]",
    ] {
        assert_eq!(statuses(&start(settings), &anonymous()), [200, 200, 200, 429], "{settings}");
    }
    let edge = start("");
    assert_holds(&edge.command(&format!("throttle {GOOD} --rate 3/3h --per Instance")), "to 1/hour, burst 3");
    let edge = edge.restart_after(rustix::process::Signal::TERM);
    assert_eq!([(); 4].map(|()| edge.ask(signed(GOOD)).status), [200, 200, 200, 429]);
}

#[test]
fn each_item_in_a_list_of_paths_hosts_or_subjects_counts() {
    let edge = start(
        "path = [{ host = ['a.example', 'b.example'], path = ['/one/*', '/two'], class = 3 }]
         rule = [{ subject = ['user-agent:first', 'user-agent:second'], action = 'Block' }]",
    );
    let status =
        |(host, target): (&str, &str)| edge.ask(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n")).status;
    let requests = [("a.example", "/one/x"), ("b.example", "/two"), ("b.example", "/three"), ("c.example", "/two")];
    assert_eq!(requests.map(status), [403, 403, 200, 200]);
    assert_eq!(["first", "second"].map(|sent| edge.ask(get("/", &format!("User-Agent: {sent}\r\n"))).status), [403; 2]);
}

#[test]
fn the_log_names_the_rule_and_the_host_when_a_class_or_a_path_is_over_its_limit() {
    for (settings, rule) in
        [("classes.anonymous = '1/day'", "classes.anonymous"), ("path = [{ path = '/*', rate = '1/day' }]", "path /*")]
    {
        let edge = start(settings);
        assert_eq!(statuses(&edge, "GET / HTTP/1.1\r\nHost: Shop.Example:8080\r\n\r\n"), [200, 429]);
        assert_eq!(edge.process.logged("rule="), format!("{rule:?} host=\"shop.example\""));
    }
}
