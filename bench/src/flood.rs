//! Sends at a fixed rate without waiting for the server, as a flood does.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mio::event::Event;
use mio::{Events, Poll, Token};

use crate::answer::Answer;
use crate::connection::Connection;
use crate::plan::{Flood, Load};
use crate::report::{Fate, Tally};
use crate::sources;
use crate::target::Target;
use crate::traffic::{Kind, Traffic};

const TICK: Duration = Duration::from_millis(1);
/// How often time-outs are looked for, and kept connections that are lost are made anew.
const SWEEP: Duration = Duration::from_millis(10);
/// On one connection. More would only fill this side's memory.
const MAX_WAITING: usize = 1024;

/// One thread's share.
pub struct Flooder<'a> {
    target: Target,
    traffic: &'a Traffic,
    load: Load,
    flood: Flood,
    rate: f64,
    poll: Poll,
    slots: Vec<Option<Slot>>,
    /// The places that have no connection.
    free: Vec<usize>,
    /// Those of the connections that have been accepted, in the order of their turns.
    turns: VecDeque<usize>,
    start: Instant,
    /// Requests for kept connections wait until the first of those has been accepted.
    has_begun: bool,
    /// The numbers of its next request and its next connection.
    next: usize,
    next_connection: usize,
    tally: Tally,
}

struct Slot {
    connection: Connection,
    is_accepted: bool,
    /// The requests that wait for answers, with when each was due, and its stream.
    waiting: VecDeque<(Kind, Instant, u32)>,
    /// When it was opened, last had an answer, or last began to wait for one.
    since: Instant,
}

impl<'a> Flooder<'a> {
    pub fn new(
        target: &Target,
        traffic: &'a Traffic,
        (load, (flood, rate), thread): (Load, (Flood, f64), usize),
    ) -> Result<Self> {
        let kept = if flood == Flood::Kept { (thread..load.connections).step_by(load.threads).len() } else { 0 };
        Ok(Self {
            target: target.clone().without_resumption(),
            traffic,
            load,
            flood,
            rate,
            poll: Poll::new()?,
            slots: (0..kept).map(|_| None).collect(),
            free: (0..kept).collect(),
            turns: VecDeque::new(),
            start: Instant::now(),
            has_begun: flood != Flood::Kept,
            next: thread,
            next_connection: thread,
            tally: Tally::default(),
        })
    }

    pub fn run(mut self, start: Instant, progress: &AtomicU64) -> Result<Tally> {
        let (mut reported, end) = (0, start + self.load.duration);
        self.start = start;
        self.send_until(|this, now| {
            progress.fetch_add(this.tally.ended() - std::mem::replace(&mut reported, this.tally.ended()), Relaxed);
            let is_settled = || this.slots.iter().flatten().all(|slot| slot.waiting.is_empty());
            now >= end + this.load.timeout || (now >= end && is_settled())
        })?;
        (0..self.slots.len()).for_each(|place| self.close(place, Fate::TimedOut, Instant::now()));
        Ok(self.tally)
    }

    /// Goes on after a pause, and leaves out what was due meanwhile.
    pub fn resume(&mut self, is_done: impl Fn() -> bool) -> Result<()> {
        self.next = self.next.max((self.start.elapsed().as_secs_f64() * self.rate) as usize);
        self.send_until(|_, _| is_done())
    }

    /// `is_done` is asked at each sweep.
    fn send_until(&mut self, mut is_done: impl FnMut(&Self, Instant) -> bool) -> Result<()> {
        let (mut events, mut buffer, mut answers) = (Events::with_capacity(1024), vec![0; 64 << 10], Vec::new());
        let (mut next_sweep, end) = (self.start, self.start + self.load.duration);
        loop {
            let now = Instant::now();
            if self.has_begun || now >= end.min(self.start + self.load.timeout) {
                self.send_due(now);
            }
            if now >= next_sweep {
                next_sweep = now + SWEEP;
                self.time_out(now);
                while self.flood == Flood::Kept && now < end && !self.free.is_empty() {
                    self.open(now).with_context(|| format!("cannot open {} connections", self.load.connections))?;
                }
                if is_done(self, now) {
                    return Ok(());
                }
            }
            match self.poll.poll(&mut events, Some(TICK)) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                polled => polled?,
            }
            events.iter().for_each(|event| self.handle(event, &mut buffer, &mut answers));
        }
    }

    /// When the next request is due, if that is by `now`.
    fn due(&self, now: Instant) -> Option<Instant> {
        let offset = Duration::from_secs_f64(self.next as f64 / self.rate);
        Some(self.start + offset).filter(|due| offset < self.load.duration && *due <= now)
    }

    fn send_due(&mut self, now: Instant) {
        // Once every kept connection has been found full, the rest of what is due cannot be sent either.
        let mut is_full = false;
        while self.due(now).is_some() {
            let place = match self.flood {
                Flood::Kept if is_full => None,
                Flood::Kept => self.take_turn(),
                Flood::New | Flood::Handshakes => self.open(now).ok(),
            };
            is_full = place.is_none();
            let batch = if self.flood == Flood::Handshakes { 1 } else { self.load.pipeline };
            for _ in 0..batch {
                let Some(due) = self.due(now) else { break };
                self.send(place, due, now);
            }
            if let Some(slot) = place.and_then(|place| self.slots[place].as_mut()).filter(|slot| slot.is_accepted) {
                // A connection that has broken also has an event.
                let _ = slot.connection.flush();
            }
        }
    }

    fn send(&mut self, place: Option<usize>, due: Instant, now: Instant) {
        let (request, kind) =
            self.traffic.get(self.next % self.traffic.count()).expect("the number is below the count");
        self.next += self.load.threads;
        let Some(slot) = place.and_then(|place| self.slots[place].as_mut()).filter(|slot| slot.has_room()) else {
            return self.tally.note(kind, Fate::NotSent, Duration::ZERO, now - self.start);
        };
        if slot.waiting.is_empty() {
            slot.since = now;
        }
        let stream = if self.flood == Flood::Handshakes { 0 } else { slot.connection.queue(request) };
        slot.waiting.push_back((kind, due, stream));
    }

    /// The next kept connection that has room.
    fn take_turn(&mut self) -> Option<usize> {
        (0..self.turns.len()).find_map(|_| {
            self.turns.rotate_left(1);
            self.turns.back().copied().filter(|place| self.slots[*place].as_ref().is_some_and(Slot::has_room))
        })
    }

    fn handle(&mut self, event: &Event, buffer: &mut [u8], answers: &mut Vec<Answer>) {
        let (place, has_closed) = (event.token().0, event.is_read_closed() || event.is_error());
        let Some(slot) = &mut self.slots[place] else { return };
        if !std::mem::replace(&mut slot.is_accepted, true) && self.flood == Flood::Kept {
            self.turns.push_back(place);
            self.has_begun = true;
        }
        let read = if event.is_readable() || has_closed {
            slot.connection.receive(buffer, has_closed, answers)
        } else {
            Ok(())
        };
        let (mut is_open, now) = (read.and_then(|()| slot.connection.flush()).is_ok(), Instant::now());
        for answer in answers.drain(..) {
            (is_open, slot.since) = (is_open && !answer.is_last, now);
            let place = slot.waiting.iter().position(|(.., stream)| *stream == answer.stream);
            if let Some((kind, due, _)) = place.and_then(|place| slot.waiting.remove(place)) {
                self.tally.note(kind, answer.into(), now - due, now - self.start);
            }
        }
        if !is_open || (self.flood == Flood::New && slot.waiting.is_empty()) {
            self.close(place, Fate::Reset, now);
        } else if self.flood == Flood::Handshakes && !slot.connection.is_handshaking() {
            self.close(place, Fate::Connected, now);
        }
    }

    fn time_out(&mut self, now: Instant) {
        for place in 0..self.slots.len() {
            let is_stuck =
                |slot: &Slot| (!slot.is_accepted || !slot.waiting.is_empty()) && now >= slot.since + self.load.timeout;
            if self.slots[place].as_ref().is_some_and(is_stuck) {
                self.close(place, Fate::TimedOut, now);
            }
        }
    }

    fn open(&mut self, now: Instant) -> io::Result<usize> {
        if self.free.is_empty() {
            self.free.push(self.slots.len());
            self.slots.push(None);
        }
        let (place, threads) = (self.free[self.free.len() - 1], self.load.threads);
        // A kept connection that is lost comes back from the same address.
        let kept = (self.flood == Flood::Kept).then_some(place * threads + self.next_connection % threads);
        let source = self.load.source.map(|network| sources::nth(network, kept.unwrap_or(self.next_connection)));
        self.next_connection += threads;
        let connection = Connection::open(&self.target, source, self.poll.registry(), Token(place))?;
        self.slots[place] = Some(Slot { connection, is_accepted: false, waiting: VecDeque::new(), since: now });
        self.free.pop();
        self.tally.connections += 1;
        Ok(place)
    }

    fn close(&mut self, place: usize, fate: Fate, now: Instant) {
        let Some(slot) = self.slots[place].take() else { return };
        self.free.push(place);
        if slot.is_accepted {
            self.turns.retain(|turn| *turn != place);
        }
        slot.waiting.into_iter().for_each(|(kind, due, _)| self.tally.note(kind, fate, now - due, now - self.start));
    }
}

impl Slot {
    fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING && self.connection.has_room(self.waiting.len())
    }
}
