//! The numbers in the totals, the charts and the tables.

use saip_crawlers::Confirmation::{Confirmed, Impostor, Unconfirmed};
use saip_traffic::{About, History, LogHistory, Tally, Verdict, Visit};

use crate::reading::{bar_titles, commands, rows, total};
use crate::visits::{ABOUT, NOW, agent, anonymous, crawler, live_page, log_page, tally};

#[test]
fn a_crawlers_row_tells_the_real_one_from_impostors() {
    let visits = [
        crawler("GPTBot", Confirmed),
        Visit { breaks_robots: true, ..crawler("GPTBot", Confirmed) },
        Visit { verdict: Verdict::Throttled, ..crawler("GPTBot", Unconfirmed) },
        Visit { verdict: Verdict::Failed, ..crawler("GPTBot", Impostor) },
        anonymous(b"curl/8"),
    ];
    let page = live_page(&tally(&visits), &ABOUT);
    let command = "saip-edge throttle crawler:GPTBot --rate 1/min";
    assert_eq!(rows(&page, "crawlers"), [["GPTBot", "ai-training", "4", "2", "1", "1", "4 kB", "2", "1", command]]);
    let totals = ["requests", "bots", "impostors", "bytes", "refused", "robots"].map(|class| total(&page, class));
    assert_eq!(totals, ["5", "80%", "1", "5 kB", "2", "1"].map(Some));
    assert_eq!(bar_titles(&page, "by-verdict"), ["2027-01-15 08:00 UTC\nfailed: 1\nthrottled: 1\nserved: 3"]);
}

#[test]
fn merged_tallies_show_the_same_as_one() {
    let first = [crawler("A", Confirmed), crawler("B", Impostor), anonymous(b"curl/8"), agent("a.b.c.d", true)];
    let second = [crawler("B", Confirmed), crawler("C", Confirmed), anonymous(b"curl/8"), agent("a.b.c.d", false)];
    let mut merged = tally(&first);
    merged.merge(&tally(&second));
    assert_eq!(live_page(&merged, &ABOUT), live_page(&tally(&[first, second].concat()), &ABOUT));
}

#[test]
fn each_kind_of_row_has_its_command() {
    let ipv6 = Visit { client: "2001:db8:1:2::3".parse().unwrap(), ..anonymous(b"") };
    let visits =
        [crawler("GPTBot", Confirmed), agent("acme.example.crawler.nyc-042", true), anonymous(b"my tool"), ipv6];
    let subjects = [
        "crawler:GPTBot",
        "purpose:ai-training",
        "acme.example.crawler.nyc-042",
        "192.0.2.7",
        "2001:db8:1:2::/64",
        "192.0.2.0/24",
        "2001:db8:1::/48",
        "'user-agent:my tool'",
    ];
    let expected = subjects.map(|subject| format!("saip-edge throttle {subject} --rate 30/hour"));
    assert_eq!(commands(&log_page(&visits, &ABOUT)), expected);
}

#[test]
fn made_up_agents_do_not_push_out_a_verified_one() {
    let mut tally = tally(&[agent("acme.example.crawler.a", true)]);
    (0..5_000).for_each(|number| tally.record(&agent(&format!("made.up.crawler.{number}"), false)));
    assert_eq!(rows(&live_page(&tally, &ABOUT), "agents")[0][..3], ["acme.example.crawler.a", "verified", "1"]);
}

#[test]
fn crawlers_past_the_busiest_share_a_series() {
    let visits = ["A", "B", "C", "D", "E", "F", "G", "H"].map(|name| crawler(name, Confirmed));
    assert!(bar_titles(&log_page(&visits, &ABOUT), "by-crawler")[0].contains("other crawlers: 2\nF: 1"));
}

#[test]
fn sums_saturate() {
    let mut huge = tally(&[Visit { bytes: u64::MAX, ..crawler("A", Confirmed) }, anonymous(b"curl/8")]);
    huge.add_kernel_drops(u64::MAX, u64::MAX);
    (0..70).for_each(|_| huge.merge(&huge.clone()));
    assert_eq!(total(&live_page(&huge, &ABOUT), "bytes"), Some("18.4 EB"));
}

#[test]
fn kernel_drops_count_without_any_request() {
    let mut tally = Tally::default();
    tally.add_kernel_drops(0, 0);
    assert!(tally.is_empty());
    tally.add_kernel_drops(2, 9);
    assert_eq!(total(&live_page(&tally, &ABOUT), "kernel-drops"), Some("9"));
}

#[test]
fn what_is_not_counted_is_not_shown_as_zero() {
    let about = About { counts_robots: false, unconfirmed_label: "unchecked", ..ABOUT };
    let page = log_page(&[Visit { verdict: Verdict::WouldRefuse, ..crawler("A", Unconfirmed) }], &about);
    assert_eq!(total(&page, "robots"), Some("Not counted"));
    assert_eq!(total(&page, "would-refuse"), Some("1"));
    assert!(page.contains("[robots] mode is off") && page.contains(">Unchecked<"));
    assert!(!page.contains("kernel-drops") && !page.contains("<script"));
}

#[test]
fn an_empty_page_says_what_to_check() {
    assert!(History::default().page(NOW, &ABOUT).contains("the address that the edge listens on"));
    assert!(LogHistory::default().page(&ABOUT).contains("Check that this is an access log"));
}
