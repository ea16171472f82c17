//! The bounds on memory that the types' documentation states, measured at the allocator.
#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::{IpAddr, Ipv6Addr};

use saip_crawlers::{Confirmation, Purpose};
use saip_traffic::{About, History, LogHistory, Tally, Verdict, Visit, Visitor};

const MIB: isize = 1 << 20;
const NOW: u64 = 1_800_000_000;
const ABOUT: About<'_> = About {
    title: "Traffic",
    notes: &[],
    command_suffix: &[],
    unconfirmed_label: "unconfirmed",
    counts_robots: true,
    has_kernel: true,
    limited: &[],
};

#[test]
fn a_million_callers_fit_in_a_tally_and_leave_the_heavy_one_and_the_crawlers_exact() {
    let mut tally = Tally::default();
    let peak = peak_bytes(|| {
        flood_crawlers(|visit| tally.record(visit));
        (0..2).for_each(|_| tally.record(&heavy_caller()));
        flood(0, 2_000, |visit| tally.record(visit));
        for number in 0..1_000_000u64 {
            tally.record(&Visit { client: client(number), user_agent: &number.to_be_bytes(), ..heavy_caller() });
            if number % 50 == 0 {
                tally.record(&heavy_caller());
            }
        }
    });
    assert!(peak < 3 * MIB / 2, "{peak}");

    let mut history = History::default();
    history.add(NOW, &tally);
    let page = history.page(NOW, &ABOUT);
    for name in ["192.0.2.7", "192.0.2.0/24", "heavy/1.0"] {
        assert!(page.contains(&format!(">{name}</th><td class=\"number requests\">20,002<")), "{name}");
    }
    assert_eq!(page.matches("<td class=\"number confirmed\">1<").count(), 2 * 2_000);
}

#[test]
fn a_history_with_every_step_full_stays_within_its_bound() {
    let mut tally = Tally::default();
    flood_crawlers(|visit| tally.record(visit));
    // The flood stops when the tables of a step are at their fullest.
    flood(0, 224, |visit| tally.record(visit));
    let mut history = History::default();
    let times = (0..48).map(|step| NOW - 1_800 * step).chain((1..60).map(|step| NOW - 60 * step));
    let peak = peak_bytes(|| times.rev().for_each(|time| history.add(time, &tally)));
    assert!((30 * MIB..33 * MIB).contains(&peak), "{peak}");
    let peak = peak_bytes(|| drop(history.page(NOW, &ABOUT)));
    assert!(peak < 16 * MIB, "{peak}");
}

#[test]
fn a_log_of_any_span_stays_within_its_bound() {
    let mut log = LogHistory::default();
    let peak = peak_bytes(|| {
        for day in 0..96 {
            flood_crawlers(|visit| log.record(NOW + 86_400 * day, visit));
            flood(day * 200, 200, |visit| log.record(NOW + 86_400 * day, visit));
        }
        log.record(0, &heavy_caller());
    });
    assert!(peak < 16 * MIB, "{peak}");
}

#[test]
fn a_known_caller_costs_no_allocation() {
    let crawler = Visitor::Crawler { name: "GPTBot", purpose: Purpose::Other, confirmation: Confirmation::Confirmed };
    let visits = [Visitor::Anonymous, crawler, Visitor::Agent { name: "a.example.b.c", is_verified: true }]
        .map(|visitor| Visit { visitor, ..heavy_caller() });
    let (mut tally, mut log) = (Tally::default(), LogHistory::default());
    let mut record = || {
        for visit in &visits {
            tally.record(visit);
            log.record(NOW, visit);
        }
    };
    record();
    assert_eq!(peak_bytes(record), 0);
}

fn heavy_caller() -> Visit<'static> {
    Visit {
        visitor: Visitor::Anonymous,
        client: [192, 0, 2, 7].into(),
        user_agent: b"heavy/1.0",
        verdict: Verdict::Served,
        bytes: 1,
        breaks_robots: false,
    }
}

/// Each is in a /48 of its own.
fn client(number: u64) -> IpAddr {
    Ipv6Addr::from((0x3fff << 112) + (u128::from(number) << 80)).into()
}

/// Each caller is new to every table, and its texts are longer than any that is kept.
fn flood(first: u64, callers: u64, mut record: impl FnMut(&Visit<'_>)) {
    let padding = "x".repeat(700);
    for number in first..first + callers {
        let text = format!("{number}{padding}");
        let agent = |is_verified| Visitor::Agent { name: &text, is_verified };
        for visitor in [Visitor::Anonymous, agent(true), agent(false)] {
            record(&Visit { visitor, client: client(number), user_agent: text.as_bytes(), ..heavy_caller() });
        }
    }
}

/// More crawlers than are kept, with names longer than are kept.
fn flood_crawlers(mut record: impl FnMut(&Visit<'_>)) {
    for number in 0..2_100 {
        let name = &format!("{number:x<200}");
        let visitor = Visitor::Crawler { name, purpose: Purpose::Other, confirmation: Confirmation::Confirmed };
        record(&Visit { visitor, ..heavy_caller() });
    }
}

/// The most that this thread held at once during the work, beyond what it held before.
fn peak_bytes(work: impl FnOnce()) -> isize {
    HELD.set(0);
    PEAK.set(0);
    work();
    PEAK.get()
}

thread_local! {
    static HELD: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: Every call goes to the system's allocator unchanged, and the counters do not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        PEAK.set(PEAK.get().max(HELD.get()));
        // SAFETY: The caller has made the same promises about the layout.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: The pointer came from `alloc` above, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
