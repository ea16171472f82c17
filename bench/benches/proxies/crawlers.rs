//! What naming crawlers, the access log and the dashboard cost an unsigned request.

use std::time::Duration;

use saip_bench::load::Load;
use saip_bench::traffic::Traffic;

use crate::figures::{spread, text};
use crate::rounds::{closed_loop, rounds};
use crate::servers::EDGE;
use crate::stage::Stage;

/// Short runs in turns leave a machine's changes of speed little time to fall on one side.
const RUN: Duration = Duration::from_millis(300);
const TURNS_IN_ROUND: usize = 4;
const STOCK: usize = 40_000;

const BROWSERS: [&str; 4] = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Mozilla/5.0 (Linux; Android 14; SM-S921B) AppleWebKit/537.36 (KHTML, like Gecko) SamsungBrowser/27.0 Chrome/125.0.0.0 Mobile Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.6 Mobile/15E148 Safari/604.1",
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
];
const CRAWLER: [&str; 1] =
    ["Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko; compatible; GPTBot/1.2; +https://openai.com/gptbot)"];
const CONFIRMING: &str = "crawler = [{ user_agent = 'GPTBot', ranges = ['198.51.100.0/24'] }]";

pub fn run(stage: &Stage) {
    let off = "crawlers.catalogue = 'off'";
    // Each row's settings, and those that it is set against.
    let rows = [
        ("a browser, the same settings twice", &BROWSERS[..], "", ""),
        ("a browser, with naming", &BROWSERS, "", off),
        ("a browser, with the JSON access log", &BROWSERS, "access_log.file = 'access.log'", ""),
        (
            "a browser, with the combined access log",
            &BROWSERS,
            "access_log = { file = 'access.log', format = 'combined' }",
            "",
        ),
        ("a browser, with the dashboard", &BROWSERS, "admin.dashboard = '127.0.0.1:0'", ""),
        ("a crawler, confirmed by its ranges", &CRAWLER, CONFIRMING, off),
    ];
    println!("{:42}requests for each busy second, against the same without", "");
    for (name, user_agents, with, without) in rows {
        let traffic = traffic(stage, user_agents);
        println!("{name:42}{}", text(spread((0..rounds()).map(|_| ratio(stage, &traffic, with, without)))));
    }
}

/// In this order, a drift in the machine's speed falls on both alike.
fn ratio(stage: &Stage, traffic: &Traffic, with: &str, without: &str) -> f64 {
    let [before, first, second, after] = [without, with, with, without].map(|settings| {
        let _running = EDGE.start_with(stage, settings);
        let run = || stage.measure(&stage.target, traffic, Load { duration: RUN, ..closed_loop() }).per_busy_second();
        // The first run makes the connections to the origin.
        spread(std::iter::repeat_with(run).take(TURNS_IN_ROUND).skip(1))[0]
    });
    (first + second) / (before + after)
}

fn traffic(stage: &Stage, user_agents: &[&str]) -> Traffic {
    let (host, target) = (&stage.target.host, &stage.target.path);
    let request = |user_agent| {
        let usual = "Accept: text/html,*/*;q=0.8\r\nAccept-Language: en-GB,en;q=0.9\r\nAccept-Encoding: gzip, br\r\n";
        format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: {user_agent}\r\n{usual}\r\n").into_bytes()
    };
    Traffic::of(&Vec::from_iter(user_agents.iter().cycle().take(STOCK).map(request)))
}
