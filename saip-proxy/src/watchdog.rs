//! Ends a connection that is slow, idle or told to go. It has one timer, which requests do not touch.

use std::cell::Cell;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use saip_limits::clock::{SECOND, monotonic, nanoseconds};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep};

use crate::connection::{Connection, Shutdown};
use crate::settings::Timeouts;

/// How long a finishing connection waits for a request that may be on its way, or for the client's close.
const GRACE: u64 = SECOND;
/// How long an idle connection waits for its last request.
const LAST_CHANCE: Duration = Duration::from_secs(2);
/// How long an answer may stand still for a client that has closed its side. A client that has gone looks the same as
/// one that still listens, until something is sent to it.
const HALF_CLOSED_GRACE: u64 = SECOND / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Idle,
    Head,
    Send,
    Tunnel,
    ClientLeft,
    Shutdown,
}

/// Returns when the connection must be closed. It has to be polled after the connection's own work.
pub async fn watch<S>(connection: &Connection<S>, timeouts: &Cell<Timeouts>) -> CloseReason {
    let mut timer = pin!(sleep(nearest(&timeouts.get())));
    std::future::poll_fn(|context| {
        // The task's waker never changes, so the timer has to be polled only once after each reset.
        let is_first = connection.waker.get().is_none();
        connection.waker.get_or_init(|| context.waker().clone());
        let is_ending =
            connection.shutdown.get() != Shutdown::NotRequested || connection.activity.closed_since.get().is_some();
        if !is_ending && !is_first && !timer.is_elapsed() {
            return Poll::Pending;
        }
        loop {
            let (now, timeouts) = (monotonic(), timeouts.get());
            let wait = match deadline(connection, &timeouts) {
                Some((at, CloseReason::Idle)) if at <= now => {
                    connection.finish();
                    continue;
                }
                Some((at, reason)) if at <= now => return Poll::Ready(reason),
                Some((at, _)) => Duration::from_nanos(at - now).min(nearest(&timeouts)),
                None => nearest(&timeouts),
            };
            timer.as_mut().reset(Instant::now() + wait);
            if pin!(unconstrained(timer.as_mut())).poll(context).is_pending() {
                return Poll::Pending;
            }
        }
    })
    .await
}

/// A deadline can appear at any moment, but never nearer than this.
fn nearest(timeouts: &Timeouts) -> Duration {
    timeouts.header.min(timeouts.idle).min(timeouts.send).min(timeouts.stream)
}

fn deadline<S>(connection: &Connection<S>, timeouts: &Timeouts) -> Option<(u64, CloseReason)> {
    let activity = &connection.activity;
    let progress = activity.last_progress.get();
    let after = |start: u64, timeout, reason| Some((start + nanoseconds(timeout), reason));
    match connection.shutdown.get() {
        Shutdown::Abort => Some((0, CloseReason::Shutdown)),
        _ if let Some(since) = activity.write_blocked_since.get() => after(since, timeouts.send, CloseReason::Send),
        _ if activity.is_tunnel.get() => after(progress, timeouts.stream, CloseReason::Tunnel),
        _ if activity.stalled_responses.get() > 0 => after(progress, timeouts.send, CloseReason::Send),
        // The exchange has time-outs of its own, for as long as somebody waits for it.
        _ if activity.exchanges.get() > 0 => {
            Some((activity.closed_since.get()?.max(progress) + HALF_CLOSED_GRACE, CloseReason::ClientLeft))
        }
        // HTTP/2 may still hold the end of an answer, and closes by itself once that is sent.
        Shutdown::Graceful { since } if connection.is_http2.get() && since < progress + nanoseconds(timeouts.send) => {
            after(progress, timeouts.send, CloseReason::Shutdown)
        }
        Shutdown::Graceful { since } => Some((since.max(progress) + GRACE, CloseReason::Shutdown)),
        // A reset would discard an answer that is still on its way.
        Shutdown::Reset if activity.has_had_request.get() => Some((progress + GRACE, CloseReason::Shutdown)),
        Shutdown::Reset => Some((0, CloseReason::Shutdown)),
        Shutdown::NotRequested | Shutdown::AfterNext { .. } if let Some(since) = activity.head_since.get() => {
            after(since, timeouts.header, CloseReason::Head)
        }
        Shutdown::AfterNext { since } => after(since.max(progress), LAST_CHANCE, CloseReason::Idle),
        Shutdown::NotRequested => after(progress, timeouts.idle, CloseReason::Idle),
    }
}
