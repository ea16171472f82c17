//! The threads that try the rules on checked batches, and count them.

use std::sync::mpsc::sync_channel;
use std::thread::JoinHandle;

use saip_traffic::{LogHistory, Verdict, Visit};
use tokio::sync::mpsc;

use super::batch::Batch;
use super::summary::Summary;
use super::trial::Trial;

/// The counting ends when the sender is dropped. There is a history only if one `keeps_history`.
pub fn start(
    mut trial: Option<Trial>,
    keeps_history: bool,
) -> (mpsc::Sender<Batch>, JoinHandle<(Summary, Option<LogHistory>)>) {
    let (batches, mut checked) = mpsc::channel::<Batch>(1);
    let count_all = move || {
        let (mut summary, (to_history, counted)) = (Summary::default(), sync_channel(1));
        // Trying rules and keeping the history each take about as long as reading does.
        let history = keeps_history.then(|| std::thread::spawn(|| history_of(counted)));
        while let Some(batch) = checked.blocking_recv() {
            let count = |line| {
                let refusal = trial.as_mut().and_then(|trial| trial.refusal(&line));
                summary.count(&line, refusal.as_ref());
                refusal.is_some()
            };
            let refused = batch.lines().map(count).collect();
            // Without a history, nobody receives.
            let _ = to_history.send((batch, refused));
        }
        drop(to_history);
        (summary, history.map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    };
    (batches, std::thread::spawn(count_all))
}

/// Each batch comes with whether the rules would refuse each of its lines.
fn history_of(batches: impl IntoIterator<Item = (Batch, Vec<bool>)>) -> LogHistory {
    let mut history = LogHistory::default();
    for (batch, refused) in batches {
        for (line, is_refused) in batch.lines().zip(refused) {
            let verdict = match line.entry.verdict {
                Verdict::Served if is_refused => Verdict::WouldRefuse,
                logged => logged,
            };
            let (client, bytes, user_agent) = (line.entry.client, line.entry.bytes, line.user_agent);
            let visit = Visit { visitor: line.visitor, client, user_agent, verdict, bytes, breaks_robots: false };
            history.record(line.entry.unix_ms / 1000, &visit);
        }
    }
    history
}
