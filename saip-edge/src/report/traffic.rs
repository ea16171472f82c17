//! The counts behind the dashboard.

use parking_lot::Mutex;
use saip_traffic::{About, History, Tally, Visit};

pub struct Traffic {
    /// By worker, since they were last gathered.
    tallies: Box<[Mutex<Tally>]>,
    gathered: Mutex<Gathered>,
}

#[derive(Default)]
struct Gathered {
    history: History,
    /// The kernel's dropped requests and packets so far.
    kernel_drops: (u64, u64),
}

impl Traffic {
    pub(super) fn new(workers: usize) -> Self {
        Self { tallies: (0..workers).map(|_| Mutex::default()).collect(), gathered: Mutex::default() }
    }

    pub(super) fn record(&self, worker: usize, visit: &Visit<'_>) {
        self.tallies[worker].lock().record(visit);
    }

    /// Moves the workers' counts into the history. `kernel_drops` are the requests and packets dropped since the start.
    pub fn gather(&self, unix: u64, kernel_drops: Option<(u64, u64)>) {
        let mut gathered = self.gathered.lock();
        let mut dropped = Tally::default();
        if let Some((requests, packets)) = kernel_drops {
            let (earlier_requests, earlier_packets) =
                std::mem::replace(&mut gathered.kernel_drops, (requests, packets));
            dropped
                .add_kernel_drops(requests.saturating_sub(earlier_requests), packets.saturating_sub(earlier_packets));
        }
        let taken = self.tallies.iter().map(|tally| std::mem::take(&mut *tally.lock()));
        taken.chain([dropped]).filter(|tally| !tally.is_empty()).for_each(|tally| gathered.history.add(unix, &tally));
    }

    pub fn page(&self, unix: u64, about: &About<'_>) -> String {
        self.gather(unix, None);
        self.gathered.lock().history.page(unix, about)
    }
}
