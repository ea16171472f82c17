//! `top`, the metrics, and the dashboard in Chromium.

use std::net::SocketAddr;

use saip_tests::agent::{GOOD, get, signed};
use saip_tests::browser::Browser;
use saip_tests::process::{Process, built, free_address, run, system, wait_until};

use super::*;
use crate::assert_holds;

const HOSTILE: &str = "<img src=x onerror=alert(1)>\"' $(touch pwned) `touch pwned`; </code>";

fn dashboard(edge: &Edge) -> SocketAddr {
    edge.status()["dashboard"].as_str().unwrap().parse().unwrap()
}

#[test]
fn top_shows_crawlers_apart_from_their_impostors_and_the_busiest_anonymous_addresses_and_networks() {
    let edge = start("");
    let mut top = Process::start(
        system("sh", "-c")
            .arg("while \"$0\" top --config \"$1\"; do :; done")
            .arg(built("saip-edge"))
            .arg(edge.setup.path("edge.toml")),
    );
    wait_until("every row", || {
        [(OWN[0], GPTBOT), (OTHER[0], GPTBOT), (OWN[1], BYTESPIDER), (OTHER[2], FIREFOX), ("2001:db8::1", FIREFOX)]
            .iter()
            .for_each(|(client, user_agent)| drop(visit(&edge, client, user_agent, "/")));
        let screen = top.log();
        let shows = |words: &str| {
            screen.lines().any(|line| line.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(words))
        };
        let rows =
            ["GPTBot confirmed", "GPTBot impostor", "Bytespider unconfirmed", "(anonymous)", "totals: confirmed"];
        rows.into_iter().chain(["203.0.113.3 ", "203.0.113.0/24", "2001:db8::/64", "2001:db8::/48"]).all(shows)
    });
    assert!(!top.log().contains("192.0.2."), "a crawler's address is not anonymous");
    drop(edge);
    top.wait();
}

#[test]
fn the_metrics_count_crawlers_by_purpose_and_confirmation() {
    let address = free_address();
    let edge = start(&format!("admin.http = '{address}'"));
    [(OWN[0], GPTBOT), (OTHER[0], GPTBOT), (OTHER[1], GPTBOT), (OWN[0], CLAUDEBOT)]
        .iter()
        .for_each(|(client, user_agent)| drop(account(&edge, client, user_agent)));
    let metrics = String::from_utf8(Client::new(address).ask(get("/metrics", "")).body).unwrap();
    for (confirmation, count) in [("confirmed", 1), ("impostor", 2), ("unconfirmed", 1)] {
        let labels = format!("purpose=\"ai-training\",confirmation=\"{confirmation}\"");
        assert_holds(&metrics, &format!("saip_crawler_requests_total{{{labels}}} {count}\n"));
    }
    assert_holds(&metrics, "saip_failing_range_lists 1\n");
}

#[test]
fn the_dashboard_shows_the_traffic_keeps_a_visitors_text_as_text_and_gives_commands_that_work() {
    let edge = start("admin.dashboard = '127.0.0.1:0'");
    edge.command("throttle Bytespider --rate 1/day");
    let visits = [(OWN, GPTBOT), ([OTHER[0]; 3], GPTBOT), (OTHER, BYTESPIDER), (OTHER, HOSTILE)];
    visits.iter().for_each(|(clients, user_agent)| _ = statuses(&edge, *clients, user_agent));
    edge.ask(signed(GOOD));
    json_lines(&edge.setup.path("access.log"), 13);

    let browser = Browser::default();
    browser.open(&format!("http://{}/", dashboard(&edge)));
    for period in ["hour", "day"] {
        browser.click(&format!("#show-{period}"));
        let totals = ["requests", "impostors", "refused"]
            .map(|total| browser.texts(&format!("#{period} .totals .{total} .value")));
        assert_eq!(totals.concat(), ["13", "3", "2"]);
        let columns =
            ["requests", "confirmed", "impostor"].map(|column| browser.texts(&format!(".table.crawlers td.{column}")));
        assert_eq!(columns.map(|cells| cells[0].clone()), ["6", "3", "3"]);
        for (chart, series) in [("by-purpose", "ai-training"), ("by-crawler", "GPTBot"), ("by-verdict", "hrottled")] {
            assert_holds(&browser.texts(&format!(".chart.{chart}")).concat(), series);
        }
    }
    assert_holds(&browser.texts(".table.user-agents").concat(), HOSTILE);
    let strays = "document.images.length + performance.getEntriesByType('resource').length";
    assert_eq!((browser.evaluate(strays), browser.console()), (json!(0), json!([])));

    let commands = browser.texts("code.command");
    let path = format!("{}:/usr/bin:/bin", built("saip-edge").parent().unwrap().display());
    for command in &commands {
        run(system("sh", "-c").arg(command).env("PATH", &path).current_dir(edge.setup.folder.path())).unwrap();
    }
    assert!(!edge.setup.path("pwned").exists());
    let rules = edge.status()["rules"].take();
    let subjects = Vec::from_iter(rules.as_array().unwrap().iter().map(|rule| rule["subject"].as_str().unwrap()));
    let hostile = format!("user-agent:{}", HOSTILE.to_ascii_lowercase());
    for subject in ["crawler:GPTBot", "purpose:ai-training", GOOD, "198.51.100.1/32", "198.51.100.0/24", &hostile] {
        assert!(subjects.contains(&subject), "{subject} is not in {subjects:?}");
    }
}

#[test]
fn the_dashboard_can_be_asked_for_on_the_command_line_is_read_only_and_is_closed_to_other_sites_pages() {
    let setup = setup(&origin::echo(), "");
    let edge = Edge::once_listening(Process::start(setup.daemon().args(["--dashboard", "127.0.0.1:0"])), setup);
    let status = |line: &str, host: &str| {
        Client::new(dashboard(&edge)).ask(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n")).status
    };
    let requests = [
        ("GET /", "localhost:1"),
        ("GET /", "[::1]"),
        ("GET /", "rebound.example"),
        ("POST /", "localhost"),
        ("GET /a", "localhost"),
    ];
    assert_eq!(requests.map(|(line, host)| status(line, host)), [200, 200, 421, 405, 404]);
    edge.command("reload");
    assert!(!edge.process.log().contains("needs a restart"));
}
