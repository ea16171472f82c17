//! `saip-edge report` on a large log, beside GoAccess: lines a second, and the most memory.

#[expect(dead_code, reason = "this benchmark plots nothing")]
mod figures;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use figures::{spread, text};
use saip_logs::{Format, Line};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Setup;
use saip_tests::process::{built, run, system};

const LINES: u32 = 3_000_000;
/// GoAccess gets the start of the log, since it takes minutes over the whole.
const PEER_LINES: u32 = 100_000;
const ROUNDS: usize = 5;

const RULES: &str = "crawlers.catalogue = 'enforce'
    crawler = [{ user_agent = 'GPTBot', ranges = ['192.0.2.0/24'] }, { user_agent = 'Googlebot', ranges = ['192.0.2.0/25'], domains = ['googlebot.com'] }]
    classes.anonymous = '10/s'
    rule = [{ subject = 'purpose:ai-training', action = 'throttle', rate = '1/s' }, { subject = 'user-agent:python', action = 'block' }]";
const CRAWLERS: [&str; 4] = [
    "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko; compatible; GPTBot/1.2; +https://openai.com/gptbot)",
    "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)",
    "Mozilla/5.0 (compatible; YandexBot/3.0; +http://yandex.com/bots)",
    "Mozilla/5.0 (Linux; Android 5.0) AppleWebKit/537.36 (KHTML, like Gecko) Mobile Safari/537.36 (compatible; Bytespider)",
];

fn main() {
    let hosts: String = (0..=255).map(|host| format!("crawl-{host}.yandex A 192.0.2.{host}\n")).collect();
    let names: String = (0..=255).map(|host| format!("{host}.2.0.192 PTR crawl-{host}.yandex.com.\n")).collect();
    let dns = Dns::start(&[("com", Signing::Unsigned, &hosts), ("in-addr.arpa", Signing::Unsigned, &names)]);
    let setup = Setup::new("http://127.0.0.1:1", &(dns.settings(dns.authority, "off") + RULES));
    write_log(&setup.path("combined.log"), Format::Combined, LINES);
    write_log(&setup.path("json.log"), Format::Json, LINES);
    write_log(&setup.path("start.log"), Format::Combined, PEER_LINES);
    run(system("gzip", "--keep").arg(setup.path("combined.log"))).unwrap();

    let report = format!("{} report", built("saip-edge").display());
    let rows = [
        (
            "GoAccess, combined",
            "goaccess --no-global-config --log-format=COMBINED -o json start.log".into(),
            PEER_LINES,
        ),
        ("combined, without checks or rules", format!("{report} --no-checks combined.log"), LINES),
        ("combined", format!("{report} --config edge.toml combined.log"), LINES),
        ("combined, with --html", format!("{report} --config edge.toml --html page.html combined.log"), LINES),
        ("combined, gzipped", format!("{report} --config edge.toml combined.log.gz"), LINES),
        ("JSON", format!("{report} --config edge.toml json.log"), LINES),
    ];
    let rounds = [(); ROUNDS].map(|()| rows.each_ref().map(|(_, command, lines)| measure(&setup, command, *lines)));
    println!(
        "median (least to most) of {ROUNDS} rounds\n{:36}{:36}{:24}most MiB",
        "", "lines a second", "against GoAccess"
    );
    for (row, (name, ..)) in rows.iter().enumerate() {
        let rate = text(spread(rounds.iter().map(|round| round[row].0)));
        let ratio = text(spread(rounds.iter().map(|round| round[row].0 / round[0].0)));
        println!("{name:36}{rate:36}{ratio:24}{:.0}", spread(rounds.iter().map(|round| round[row].1))[2]);
    }
}

/// Lines a second by the wall clock, and the peak of resident memory in MiB.
fn measure(setup: &Setup, command: &str, lines: u32) -> (f64, f64) {
    run(system("time", &format!("--format=%e,%M --output=time.txt {command}")).current_dir(setup.folder.path()))
        .unwrap();
    let measured = std::fs::read_to_string(setup.path("time.txt")).unwrap();
    let (seconds, kib) = measured.trim().split_once(',').unwrap();
    (f64::from(lines) / seconds.parse::<f64>().unwrap(), kib.parse::<f64>().unwrap() / 1024.0)
}

/// Two lines in five name a crawler, and one in twenty of those is from one of 4,096 other addresses. The browsers have
/// a million addresses and ten thousand strings.
fn write_log(path: &Path, format: Format, lines: u32) {
    let (mut file, mut random, mut text) =
        (BufWriter::new(File::create(path).unwrap()), fastrand::Rng::with_seed(1), Vec::new());
    for place in 0..lines {
        let browser = format!(
            "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.{}.0 Safari/537.36",
            random.u32(..10_000)
        );
        let (user_agent, client) = match random.u32(..50) {
            0 => (CRAWLERS[random.usize(..4)], Ipv4Addr::new(198, 18, random.u8(..16), random.u8(..))),
            1..20 => (CRAWLERS[random.usize(..4)], Ipv4Addr::new(192, 0, 2, random.u8(..))),
            _ => (&*browser, Ipv4Addr::new(10, random.u8(..16), random.u8(..), random.u8(..))),
        };
        let target = format!("/articles/{}/comments?page={}", random.u32(..100_000), random.u32(..9));
        let line = Line {
            unix_ms: 1_760_000_000_000 + u64::from(place) * 20,
            client: client.into(),
            host: Some(b"site.example"),
            method: Some("GET"),
            target: Some(&target),
            protocol: "HTTP/1.1",
            status: 200,
            bytes: random.u64(..100_000),
            duration: Duration::from_micros(random.u64(..50_000)),
            user_agent: Some(user_agent.as_bytes()),
            referer: Some(b"https://site.example/articles/"),
            subject: None,
            crawler: None,
            purpose: None,
            confirmation: None,
            result: Some("anonymous"),
            rule: None,
        };
        text.clear();
        line.write(format, &mut text);
        file.write_all(&text).unwrap();
    }
    file.flush().unwrap();
}
