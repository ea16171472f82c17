//! Which visits fall into which period and bar.

use proptest::prelude::*;
use saip_crawlers::Confirmation::Confirmed;
use saip_traffic::{History, LogHistory};

use crate::reading::{bar_titles, total, view};
use crate::visits::{ABOUT, NOW, anonymous, crawler, tally};

fn history_at(times: &[u64]) -> History {
    let mut history = History::default();
    times.iter().for_each(|&time| history.add(time, &tally(&[anonymous(b"curl/8")])));
    history
}

fn assert_requests(history: &History, now: u64, hour_and_day: [Option<&str>; 2]) {
    let page = history.page(now, &ABOUT);
    assert_eq!(["hour", "day"].map(|id| total(view(&page, id), "requests")), hour_and_day);
}

#[test]
fn a_visit_leaves_the_hour_and_then_the_day() {
    let history = history_at(&[NOW]);
    assert_requests(&history, NOW + 3_599, [Some("1"), Some("1")]);
    assert_requests(&history, NOW + 3_600, [None, Some("1")]);
    assert_requests(&history, NOW + 86_400, [None, None]);
}

#[test]
fn a_step_that_is_used_again_forgets_its_old_counts() {
    assert_requests(&history_at(&[NOW, NOW + 86_400]), NOW + 86_400, [Some("1"), Some("1")]);
}

#[test]
fn counting_goes_on_after_the_clock_steps_back() {
    let history = history_at(&[NOW + 86_400, NOW + 1_800, NOW]);
    assert_requests(&history, NOW, [Some("1"), Some("1")]);
    assert_requests(&history, NOW + 1_800, [Some("2"), Some("2")]);
}

#[test]
fn the_clock_may_read_anything() {
    for now in [0, u64::MAX] {
        assert_requests(&history_at(&[now]), now, [Some("1"), Some("1")]);
    }
}

proptest! {
    #[test]
    fn a_log_charts_every_visit_whatever_its_span_and_order(
        mut times in (0..64u32).prop_flat_map(|shift| prop::collection::vec(0..=u64::MAX >> shift, 1..120)),
    ) {
        let page_of = |times: &[u64]| {
            let mut log = LogHistory::default();
            times.iter().for_each(|&time| log.record(time, &crawler("A", Confirmed)));
            log.page(&ABOUT)
        };
        let page = page_of(&times);
        let bars = bar_titles(&page, "by-crawler");
        let charted: usize = bars.iter().map(|bar| bar.split_once("\nA: ").unwrap().1.parse::<usize>().unwrap()).sum();
        prop_assert!(bars.len() <= 96);
        prop_assert_eq!(charted, times.len());
        times.sort_unstable();
        prop_assert!(page == page_of(&times));
    }
}
