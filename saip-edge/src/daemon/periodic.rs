//! What the daemon does by the clock.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use saip_limits::clock::Now;
use saip_proxy::ErrorLog;
use tokio::time::sleep;

use crate::admin::LiveRules;
use crate::listeners::Notifier;
use crate::node::Node;
use crate::service_manager;

const CLOCK_STEP_MS: i64 = 2000;
/// For how many seconds after a step nothing is cleared away as expired.
const EXPIRY_PAUSE: u64 = 3600;
const DROP_POLL: Duration = Duration::from_millis(100);
/// A dropped connection stays open for this many polls. Were it freed at once, a flooder would be
/// straight back with a new one, which costs more than the answer would have.
const DROP_DELAY: usize = 4;

/// Sweeps what has expired, each second.
pub async fn sweep(node: Arc<Node>, rules: Rc<LiveRules>, error_log: Arc<ErrorLog>) {
    let (mut narrowings, mut last, mut expiry_resumes_at) = (0, Now::read(), 0);
    let mut lists_edition = 0;
    let has_watchdog = sd_notify::watchdog_enabled().is_some();
    for round in 1.. {
        sleep(Duration::from_secs(1)).await;
        let now = Now::read();
        let step_ms = now.unix_ms as i64 - last.unix_ms as i64 - ((now.monotonic - last.monotonic) / 1_000_000) as i64;
        if step_ms.abs() > CLOCK_STEP_MS {
            tracing::warn!(
                "the clock has stepped by {:+} s; signatures are judged by the new time, and none is served twice",
                step_ms / 1000
            );
            expiry_resumes_at = round + EXPIRY_PAUSE;
            rules.publish_all();
        }
        last = now;
        // If the clock is put right again, what had seemed to end is still there.
        let may_clear = round >= expiry_resumes_at;
        if may_clear && let Err(error) = rules.expire(now) {
            tracing::error!("cannot clear away an expired rule: {error:#}");
        }
        if has_watchdog {
            service_manager::notify(sd_notify::NotifyState::Watchdog);
        }
        node.report.summarize();
        node.verification.recent.summarize_log();
        error_log.summarize();
        if let Some(kernel) = &node.kernel {
            kernel.check_xdp_hooks();
            kernel.take_limited().into_iter().for_each(|network| node.recent_limits.note(network, None, now.monotonic));
        }
        let lists = node.verification.crawlers.lists();
        // A search crawler that is kept from connecting cannot make the claim that would have its ranges fetched.
        if node.recent_limits.current(now.monotonic).iter().any(|(_, offence)| offence.is_none()) {
            lists.fetch_for_search(&node.settings.load().verify.crawlers, now.unix());
        }
        let edition = lists.edition();
        if std::mem::replace(&mut lists_edition, edition) != edition {
            rules.publish_search_ranges();
        }

        if u64::is_multiple_of(round, 5) {
            lists.refresh(&node.settings.load().verify.crawlers, now.unix());
        }
        if u64::is_multiple_of(round, 30) {
            crate::memory::give_back();
        }

        let node = node.clone();
        // This syncs the journal, and commands should not wait for the disk.
        let swept = tokio::task::spawn_blocking(move || sweep_tables(&node, round, may_clear));
        let total = swept.await.unwrap_or(narrowings);
        if std::mem::replace(&mut narrowings, total) < total {
            tracing::warn!(
                "the nonce cache is full, so the time window of its heaviest users is narrowed; raise replay.max_nonces"
            );
        }
    }
}

/// Gives how often a window has been narrowed.
fn sweep_tables(node: &Node, round: u64, may_clear: bool) -> u64 {
    let now = Now::read();
    if let Err(error) = node.verification.nonces.sweep(round, now.unix()) {
        tracing::error!("cannot tidy the nonce journal: {error}");
    }
    if let Some(traffic) = &node.report.traffic {
        traffic.gather(now.unix(), node.kernel.as_ref().map(|kernel| kernel.status().drops()));
    }
    node.throttled.sweep(now.monotonic, |id| node.withdraw_throttle(id));
    if round.is_multiple_of(5) {
        node.policy.sweep(now.monotonic);
        node.sender_answers.sweep(now.monotonic);
        node.new_connections.iter().for_each(|limit| limit.sweep(now.monotonic));
        if let Some(shut_outs) = &node.shut_outs {
            shut_outs.sweep(now.monotonic, |client| node.publish_shut_out(client, None));
        }
    }
    if may_clear
        && round.is_multiple_of(600)
        && let Err(error) = node.ledgers.sweep(now.unix())
    {
        tracing::error!("cannot tidy the scores: {error:#}");
    }
    node.verification.nonces.usage().1
}

/// Passes the kernel's reports of drops on to the workers.
pub async fn relay_drops(node: Arc<Node>, workers: Notifier) {
    let Some(kernel) = &node.kernel else { return };
    let mut delayed = VecDeque::from(vec![Vec::new(); DROP_DELAY]);
    loop {
        sleep(DROP_POLL).await;
        delayed.push_back(kernel.take_drops());
        if let Some(flows) = delayed.pop_front().filter(|flows| !flows.is_empty()) {
            workers.dropped(&flows.into());
        }
    }
}
