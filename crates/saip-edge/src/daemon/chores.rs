//! What the daemon does by the clock.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::admin::Control;
use crate::clock::Now;
use crate::front::{Notifier, Troubles};
use crate::pipeline::Shared;

const DROP_POLL: Duration = Duration::from_millis(100);
/// A dropped connection stays open for this many polls. Were it freed at once, a flooder would be
/// straight back with a new one, which costs more than the answer would have.
const DROP_DELAY: usize = 4;

/// Sweeps what has expired, each second.
pub async fn sweep(shared: Arc<Shared>, control: Rc<Control>, troubles: Arc<Troubles>) {
    let mut narrowings = 0;
    for round in 1.. {
        sleep(Duration::from_secs(1)).await;
        if let Err(error) = control.expire(Now::read()) {
            tracing::error!("cannot clear away an expired rule: {error:#}");
        }
        shared.report.summarize();
        troubles.summarize();
        if let Some(kernel) = &shared.kernel {
            kernel.xdp_hooks();
        }

        if u64::is_multiple_of(round, 30) {
            crate::memory::give_back();
        }

        let shared = shared.clone();
        // This syncs the journal, and commands should not wait for the disk.
        let swept = tokio::task::spawn_blocking(move || sweep_tables(&shared, round));
        let total = swept.await.unwrap_or(narrowings);
        if std::mem::replace(&mut narrowings, total) < total {
            tracing::warn!(
                "the nonce cache is full, so the time window of its heaviest users is narrowed; raise replay.max_nonces"
            );
        }
    }
}

/// Gives how often a window has been narrowed.
fn sweep_tables(shared: &Shared, round: u64) -> u64 {
    let now = Now::read();
    if let Err(error) = shared.nonces.sweep(round, now.unix()) {
        tracing::error!("cannot tidy the nonce journal: {error}");
    }
    shared.throttled.sweep(now.monotonic, |id| shared.withdraw_throttle(id));
    if round.is_multiple_of(5) {
        shared.policy.sweep(now.monotonic);
        if let Some(shut_outs) = &shared.shut_outs {
            shut_outs.sweep(now.monotonic, |client| shared.publish_shut_out(client, None));
        }
    }
    if round.is_multiple_of(600)
        && let Err(error) = shared.ledgers.sweep(now.unix())
    {
        tracing::error!("cannot tidy the scores: {error:#}");
    }
    shared.nonces.usage().1
}

/// Passes the kernel's reports of drops on to the workers.
pub async fn relay_drops(shared: Arc<Shared>, workers: Notifier) {
    let Some(kernel) = &shared.kernel else { return };
    let mut delayed = VecDeque::from(vec![Vec::new(); DROP_DELAY]);
    loop {
        sleep(DROP_POLL).await;
        delayed.push_back(kernel.take_drops());
        if let Some(flows) = delayed.pop_front().filter(|flows| !flows.is_empty()) {
            workers.dropped(&flows.into());
        }
    }
}
