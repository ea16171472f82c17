//! Measures how idle a processor is, by filling its idle time with a thread of the lowest priority.
//!
//! The kernel's own accounts are samples, and give an interrupt to whatever it hit. Here any gap in
//! the spinning is work. It also keeps a virtual processor from halting, which is slow to undo.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use saip_tests::process::{run, system, wait_until};

use crate::figures::pin_to;

/// Longer than a turn of the loop, and shorter than an interrupt.
const GAP: Duration = Duration::from_nanos(700);

pub struct IdleMeter {
    processor: usize,
    nanoseconds: Arc<AtomicU64>,
}

#[derive(Clone, Copy)]
pub struct Reading {
    at: Instant,
    idle: Duration,
    /// By the hypervisor.
    stolen: Duration,
}

impl IdleMeter {
    /// It spins until it is dropped.
    pub fn start(processor: usize) -> Self {
        let nanoseconds = Arc::<AtomicU64>::default();
        let total = nanoseconds.clone();
        std::thread::spawn(move || {
            come_last_on(processor);
            let mut last = Instant::now();
            while Arc::strong_count(&total) > 1 {
                // Pausing leaves the core to its other hardware thread.
                (0..4).for_each(|_| std::hint::spin_loop());
                let now = Instant::now();
                let turn = now - std::mem::replace(&mut last, now);
                total.store(total.load(Relaxed) + if turn < GAP { turn.as_nanos() as u64 } else { 0 }, Relaxed);
            }
        });
        while nanoseconds.load(Relaxed) == 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        Self { processor, nanoseconds }
    }

    pub fn read(&self) -> Reading {
        let (table, name) = (std::fs::read_to_string("/proc/stat").unwrap(), format!("cpu{} ", self.processor));
        let ticks = table.lines().find_map(|line| line.strip_prefix(&name)?.split(' ').nth(7)?.parse().ok()).unwrap();
        let stolen = Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32;
        Reading { at: Instant::now(), idle: Duration::from_nanos(self.nanoseconds.load(Relaxed)), stolen }
    }
}

impl Reading {
    /// The share of the time since an earlier reading that went into work.
    pub fn busy_since(self, earlier: Self) -> f64 {
        1.0 - (self.idle - earlier.idle + self.stolen - earlier.stolen).div_duration_f64(self.at - earlier.at)
    }
}

/// Keeps a processor from halting until the result is dropped, and measures nothing. A meter now and then gets
/// a whole tick of the scheduler, which would swamp a latency, where this offers the processor back at each turn.
pub fn keep_awake(processor: usize) -> Arc<AtomicU64> {
    let turns = Arc::<AtomicU64>::default();
    let counted = turns.clone();
    std::thread::spawn(move || {
        come_last_on(processor);
        while Arc::strong_count(&counted) > 1 {
            counted.fetch_add(1, Relaxed);
            std::thread::yield_now();
        }
    });
    wait_until("the processor to be kept awake", || turns.load(Relaxed) > 0);
    turns
}

fn come_last_on(processor: usize) {
    pin_to(processor);
    run(&mut system("chrt", &format!("--idle --pid 0 {}", rustix::thread::gettid().as_raw_nonzero()))).unwrap();
}
