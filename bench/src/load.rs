//! Sends the traffic, and times each answer.
//!
//! With a rate, each request has a time at which it is due, and its latency counts from then. A slow
//! server thus cannot slow the load down and so hide its own delay.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};

use crate::answer::Answer;
use crate::connection::Connection;
use crate::flood::Flooder;
pub use crate::plan::{Flood, Load};
pub use crate::probe::{check_source, probe};
use crate::report::{Fate, Report, Tally};
use crate::sources;
use crate::target::Target;
use crate::traffic::{Kind, Traffic};

/// How often time-outs are looked for, and lost connections made anew.
const SWEEP: Duration = Duration::from_millis(5);
const TIMER: Token = Token(usize::MAX);

/// One thread's share.
struct Runner<'a> {
    target: &'a Target,
    traffic: &'a Traffic,
    load: Load,
    poll: Poll,
    timer: OwnedFd,
    /// `None` while there is no connection.
    slots: Vec<Option<Slot>>,
    idle: VecDeque<usize>,
    start: Instant,
    /// The number of the request that is due at the start.
    first: usize,
    /// The number of its next request.
    next: usize,
    thread: usize,
    count: usize,
    tally: Tally,
}

struct Slot {
    connection: Connection,
    /// The requests that wait for answers, with when each was due, and its stream.
    waiting: VecDeque<(Kind, Instant, u32)>,
    sent: Instant,
}

/// Connections that are kept from one round of requests to the next, so that no round has their handshakes.
pub struct Rounds<'a>(Runner<'a>);

impl<'a> Rounds<'a> {
    pub fn open(target: &'a Target, traffic: &'a Traffic, load: Load) -> Result<Self> {
        Runner::new(target, traffic, Load { threads: 1, repeats: false, ..load }, 0).map(Self)
    }

    /// Sends these requests of the traffic, and waits for their answers.
    pub fn send(&mut self, requests: Range<usize>, rate: Option<f64>) -> Result<Report> {
        let runner = &mut self.0;
        (runner.first, runner.next, runner.count) = (requests.start, requests.start, requests.end);
        (runner.load.rate, runner.start) = (rate, Instant::now());
        Ok(Report::new(vec![runner.run(&AtomicU64::new(0))?], rate))
    }
}

/// A flood that can be paused, and keeps its connections meanwhile.
pub struct Bursts<'a>(Flooder<'a>);

impl<'a> Bursts<'a> {
    pub fn new(target: &Target, traffic: &'a Traffic, load: Load) -> Result<Self> {
        let flood = load.flood.zip(load.rate).context("a flood needs a rate")?;
        Flooder::new(target, traffic, (Load { threads: 1, ..load }, flood, 0)).map(Self)
    }

    /// Floods from another thread for as long as `work` takes.
    pub fn during<T>(&mut self, work: impl FnOnce() -> T) -> Result<T> {
        std::thread::scope(|scope| {
            // It is dropped even if the work panics.
            let working = Arc::new(());
            let watched = Arc::downgrade(&working);
            let flooding = scope.spawn(move || self.0.resume(|| watched.strong_count() == 0));
            let result = work();
            drop(working);
            flooding.join().map_err(|_| anyhow!("a thread has panicked"))?.map(|()| result)
        })
    }
}

/// Runs until the time is up or the traffic has run out, and counts the ended requests in `progress`.
pub fn run(target: &Target, traffic: &Traffic, load: &Load, progress: &AtomicU64) -> Result<Report> {
    traffic.original.iter().try_for_each(|request| probe(target, load, request))?;
    let load = Load { threads: load.threads.clamp(1, load.connections), ..*load };
    let tallies = match load.flood.zip(load.rate) {
        Some(flood) => in_threads(
            &load,
            |thread| Flooder::new(target, traffic, (load, flood, thread)),
            |it, start| it.run(start, progress),
        ),
        None => in_threads(
            &load,
            |thread| Runner::new(target, traffic, load, thread),
            |it, start| Runner { start, ..it }.run(progress),
        ),
    };
    Ok(Report::new(tallies?, load.rate))
}

/// Prepares each thread's share, and then starts them all at one time.
fn in_threads<T: Send>(
    load: &Load,
    prepare: impl Fn(usize) -> Result<T> + Sync,
    run: impl Fn(T, Instant) -> Result<Tally> + Sync,
) -> Result<Vec<Tally>> {
    // Each may wait a whole time-out for its handshakes. In turn, they would leave the first connections idle for so
    // long that the server closes them.
    let shares = side_by_side(0..load.threads, prepare)?;
    let start = Instant::now();
    side_by_side(shares, |share| run(share, start))
}

/// Gives each item a thread.
fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(move || work(item))));
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a thread has panicked"))?).collect()
    })
}

impl<'a> Runner<'a> {
    fn new(target: &'a Target, traffic: &'a Traffic, load: Load, thread: usize) -> Result<Self> {
        // epoll's own time-out counts in milliseconds.
        let (poll, timer) = (Poll::new()?, timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?);
        poll.registry().register(&mut SourceFd(&timer.as_raw_fd()), TIMER, Interest::READABLE)?;
        let slots = (thread..load.connections).step_by(load.threads).map(|_| None).collect();
        let (start, count, idle, tally) = (Instant::now(), traffic.count(), VecDeque::new(), Tally::default());
        let mut runner = Self {
            target,
            traffic,
            load,
            poll,
            timer,
            slots,
            idle,
            start,
            first: 0,
            next: thread,
            thread,
            count,
            tally,
        };
        runner.reconnect().with_context(|| format!("cannot open {} connections", load.connections))?;
        runner.finish_handshakes();
        Ok(runner)
    }

    fn run(&mut self, progress: &AtomicU64) -> Result<Tally> {
        let (mut events, mut buffer, mut answers) = (Events::with_capacity(1024), vec![0; 64 << 10], Vec::new());
        let (mut next_sweep, mut alarm, mut reported) = (self.start, None, 0);
        loop {
            let now = Instant::now();
            self.send_due(now);
            if now >= next_sweep {
                next_sweep = now + SWEEP;
                self.time_out(now);
                // A connection that cannot be made now is tried again at the next sweep.
                let _ = self.reconnect();
                progress.fetch_add(self.tally.ended() - std::mem::replace(&mut reported, self.tally.ended()), Relaxed);
                if self.is_over(now) && self.slots.iter().flatten().all(|slot| slot.waiting.is_empty()) {
                    break;
                }
            }
            if let Some(due) = self.due().filter(|due| *due > now && alarm.replace(*due) != Some(*due)) {
                let it_value =
                    Timespec::try_from(due.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1)))?;
                timerfd_settime(
                    &self.timer,
                    TimerfdTimerFlags::empty(),
                    &Itimerspec { it_interval: Timespec::default(), it_value },
                )?;
            }
            match self.poll.poll(&mut events, Some(SWEEP)) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                polled => polled?,
            }
            for event in events.iter().filter(|event| event.token() != TIMER) {
                let Some(Slot { connection, .. }) = &mut self.slots[event.token().0] else { continue };
                let has_closed = event.is_read_closed() || event.is_error();
                let read = if event.is_readable() || has_closed {
                    connection.receive(&mut buffer, has_closed, &mut answers)
                } else {
                    Ok(())
                };
                let is_open = read.and_then(|()| connection.flush()).is_ok();
                let was_answered = !answers.is_empty() || !connection.has_room(0);
                self.take_answers(event.token().0, &mut answers, is_open);
                // A server may close after each answer. One that only resets is left until the sweep.
                if was_answered && self.slots[event.token().0].is_none() {
                    let _ = self.open(event.token().0);
                }
            }
        }
        // They were due, and no connection came free for them.
        while self.due().is_some()
            && let Some((_, kind)) = self.take_request()
        {
            self.tally.note(kind, Fate::NotSent, Duration::ZERO, self.load.duration);
        }
        Ok(std::mem::take(&mut self.tally))
    }

    /// When the next request is due, if there is a rate and a next one.
    fn due(&self) -> Option<Instant> {
        let offset = Duration::from_secs_f64((self.next - self.first) as f64 / self.load.rate?);
        (offset < self.load.duration && (self.load.repeats || self.next < self.count)).then(|| self.start + offset)
    }

    /// What is overdue at the end gets one more time-out to be sent in.
    fn is_over(&self, now: Instant) -> bool {
        let grace = if self.due().is_some() { self.load.timeout } else { Duration::ZERO };
        now >= self.start + self.load.duration + grace || (self.next >= self.count && !self.load.repeats)
    }

    fn take_request(&mut self) -> Option<(&'a [u8], Kind)> {
        let number = if self.load.repeats { self.next % self.count } else { self.next };
        self.next += self.load.threads;
        self.traffic.get(number).filter(|_| number < self.count)
    }

    fn send_due(&mut self, now: Instant) {
        let due = |this: &Self| {
            if this.load.rate.is_some() { this.due().filter(|due| *due <= now) } else { Some(Instant::now()) }
        };
        while !self.is_over(now)
            && due(self).is_some()
            && let Some(place) = self.idle.pop_front()
        {
            let Some(mut slot) = self.slots[place].take() else { continue };
            while slot.waiting.len() < self.load.pipeline
                && let Some(due) = due(self)
                && let Some((request, kind)) = self.take_request()
            {
                slot.waiting.push_back((kind, due, slot.connection.queue(request)));
            }
            let is_open = slot.connection.flush().is_ok();
            self.slots[place] = Some(Slot { sent: now, ..slot });
            if !is_open {
                self.close(place, Fate::Reset, now);
            }
        }
    }

    fn take_answers(&mut self, place: usize, answers: &mut Vec<Answer>, mut is_open: bool) {
        let (Some(slot), now) = (&mut self.slots[place], Instant::now()) else { return };
        let was_waiting = !slot.waiting.is_empty();
        for answer in answers.drain(..) {
            is_open &= !answer.is_last;
            let place = slot.waiting.iter().position(|(.., stream)| *stream == answer.stream);
            if let Some((kind, due, _)) = place.and_then(|place| slot.waiting.remove(place)) {
                self.tally.note(kind, answer.into(), now - due, now - self.start);
            }
        }
        if !is_open || (slot.waiting.is_empty() && !slot.connection.has_room(0)) {
            self.close(place, Fate::Reset, now);
        } else if was_waiting && slot.waiting.is_empty() {
            self.idle.push_back(place);
        }
    }

    fn time_out(&mut self, now: Instant) {
        for place in 0..self.slots.len() {
            if self.slots[place]
                .as_ref()
                .is_some_and(|slot| !slot.waiting.is_empty() && now >= slot.sent + self.load.timeout)
            {
                self.close(place, Fate::TimedOut, now);
            }
        }
    }

    fn close(&mut self, place: usize, fate: Fate, now: Instant) {
        let Some(slot) = self.slots[place].take() else { return };
        if slot.waiting.is_empty() {
            self.idle.retain(|idle| *idle != place);
        }
        slot.waiting.into_iter().for_each(|(kind, due, _)| self.tally.note(kind, fate, now - due, now - self.start));
    }

    fn reconnect(&mut self) -> io::Result<()> {
        (0..self.slots.len()).try_for_each(|place| if self.slots[place].is_none() { self.open(place) } else { Ok(()) })
    }

    fn open(&mut self, place: usize) -> io::Result<()> {
        let source = self.load.source.map(|network| sources::nth(network, place * self.load.threads + self.thread));
        let connection = Connection::open(self.target, source, self.poll.registry(), Token(place))?;
        self.slots[place] = Some(Slot { connection, waiting: VecDeque::new(), sent: self.start });
        self.idle.push_back(place);
        self.tally.connections += 1;
        Ok(())
    }

    /// Keeps the first TLS handshakes out of the run. One that fails shows there.
    fn finish_handshakes(&mut self) {
        let (deadline, mut buffer) = (Instant::now() + self.load.timeout, [0; 8192]);
        let mut is_pending = |slot: &mut Slot| {
            let Slot { connection, .. } = slot;
            connection.is_handshaking()
                && connection.receive(&mut buffer, true, &mut Vec::new()).and_then(|()| connection.flush()).is_ok()
        };
        while self.slots.iter_mut().flatten().map(&mut is_pending).filter(|is_pending| *is_pending).count() > 0
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Condvar, Mutex};

    use anyhow::ensure;

    use super::*;

    #[test]
    fn a_thread_that_waits_for_its_handshakes_holds_up_no_other() {
        let load = Load { threads: 4, ..Load::default() };
        let (arrived, arrival) = (Mutex::new(0), Condvar::new());
        let wait_for_the_others = |thread| {
            let mut count = arrived.lock().unwrap();
            *count += 1;
            arrival.notify_all();
            let (count, _) =
                arrival.wait_timeout_while(count, Duration::from_mins(1), |it| *it < load.threads).unwrap();
            ensure!(*count == load.threads, "thread {thread} was prepared before the others had begun");
            Ok(())
        };
        let tallies = in_threads(&load, wait_for_the_others, |(), _| Ok(Tally::default())).unwrap();
        assert_eq!(tallies.len(), load.threads);
    }
}
