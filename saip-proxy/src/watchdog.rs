//! Ends a connection that is slow, idle or told to go. It has one timer, which requests do not touch.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use saip_limits::clock::{SECOND, monotonic, nanoseconds};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep};

use crate::connection::{Connection, Order};
use crate::settings::Timeouts;

/// How long a finishing connection waits for a request that may be on its way, or for the client's close.
const GRACE: u64 = SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lapse {
    Idle,
    Head,
    Send,
    Tunnel,
    Ordered,
}

/// Returns when the connection must be closed. It has to be polled after the connection's own work.
pub async fn watch<S>(connection: &Connection<S>, timeouts: &Timeouts) -> Lapse {
    // A deadline can appear at any moment, but never nearer than this.
    let nearest =
        [timeouts.header, timeouts.idle, timeouts.send, timeouts.stream].into_iter().min().unwrap_or_default();
    let mut timer = pin!(sleep(nearest));
    std::future::poll_fn(|context| {
        // The task's waker never changes, so the timer has to be polled only once after each reset.
        let is_first = connection.waker.get().is_none();
        connection.waker.get_or_init(|| context.waker().clone());
        if connection.order.get() == Order::CarryOn && !is_first && !timer.is_elapsed() {
            return Poll::Pending;
        }
        loop {
            let now = monotonic();
            let wait = match deadline(connection, timeouts) {
                Some((at, Lapse::Idle)) if at <= now => {
                    connection.finish();
                    continue;
                }
                Some((at, lapse)) if at <= now => return Poll::Ready(lapse),
                Some((at, _)) => Duration::from_nanos(at - now).min(nearest),
                None => nearest,
            };
            timer.as_mut().reset(Instant::now() + wait);
            if pin!(unconstrained(timer.as_mut())).poll(context).is_pending() {
                return Poll::Pending;
            }
        }
    })
    .await
}

fn deadline<S>(connection: &Connection<S>, timeouts: &Timeouts) -> Option<(u64, Lapse)> {
    let activity = &connection.activity;
    let progress = activity.last_progress.get();
    let after = |start: u64, timeout, lapse| Some((start + nanoseconds(timeout), lapse));
    match connection.order.get() {
        Order::Abort => Some((0, Lapse::Ordered)),
        _ if let Some(since) = activity.write_blocked_since.get() => after(since, timeouts.send, Lapse::Send),
        _ if activity.is_tunnel.get() => after(progress, timeouts.stream, Lapse::Tunnel),
        _ if activity.stalled_answers.get() > 0 => after(progress, timeouts.send, Lapse::Send),
        // The exchange has time-outs of its own.
        _ if activity.exchanges.get() > 0 => None,
        // HTTP/2 may still hold the end of an answer, and closes by itself once that is sent.
        Order::Finish { since } if connection.is_http2.get() && since < progress + nanoseconds(timeouts.send) => {
            after(progress, timeouts.send, Lapse::Ordered)
        }
        Order::Finish { since } => Some((since.max(progress) + GRACE, Lapse::Ordered)),
        // A reset would discard an answer that is still on its way.
        Order::Reset if activity.has_had_request.get() => Some((progress + GRACE, Lapse::Ordered)),
        Order::Reset => Some((0, Lapse::Ordered)),
        Order::CarryOn if let Some(since) = activity.head_since.get() => after(since, timeouts.header, Lapse::Head),
        Order::CarryOn => after(progress, timeouts.idle, Lapse::Idle),
    }
}
