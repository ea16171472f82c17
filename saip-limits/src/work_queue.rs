//! Bounds the jobs that run at once, so that one owner's slow jobs hold up no other's.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::lines::{Lines, Place};
use crate::owner::Owner;
use crate::shares::{Bounds, Full};

/// The next job to run is one of the owner that has the fewest running. If there is no room for it, a job of the
/// owner that has the most is stopped, and starts anew later. So a job must be safe to repeat.
#[derive(Clone)]
pub struct WorkQueue(Arc<Mutex<State>>);

/// A job's place in the queue, which it leaves when this is dropped.
pub struct Ticket {
    queue: WorkQueue,
    place: Place,
    /// It is closed if the job is pushed out.
    may_run: watch::Receiver<bool>,
}

struct State {
    at_once: Bounds,
    waiting_for_each: usize,
    running: Lines<watch::Sender<bool>>,
    waiting: Lines<watch::Sender<bool>>,
    /// The first job that waits of each owner.
    candidates: BTreeSet<Candidate>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// How many of its owner's jobs are running.
    running: usize,
    arrival: u64,
    owner: Owner,
}

impl WorkQueue {
    pub fn new(at_once: Bounds, waiting: Bounds) -> Self {
        let (running, waiting_for_each, waiting) = (Lines::new(at_once.total), waiting.each, Lines::new(waiting.total));
        Self(Arc::new(State { at_once, waiting_for_each, running, waiting, candidates: BTreeSet::new() }.into()))
    }

    pub fn enter(&self, owner: Owner) -> Result<Ticket, Full> {
        let state = &mut *self.0.lock();
        let waiting = state.waiting.shares();
        if waiting.held(owner) >= state.waiting_for_each {
            return Err(Full);
        }
        if waiting.len() >= waiting.bounds().total {
            let heaviest = waiting.heaviest().filter(|heaviest| waiting.held(*heaviest) > waiting.held(owner));
            let evicted = heaviest.and_then(|heaviest| state.waiting.first_of(heaviest)).ok_or(Full)?;
            state.change(evicted.owner, |state| state.waiting.remove(evicted));
        }
        let (sender, may_run) = watch::channel(false);
        let place = state.change(owner, |state| state.waiting.append(owner, sender));
        state.start_jobs();
        Ok(Ticket { queue: self.clone(), place, may_run })
    }
}

impl Ticket {
    /// Runs a job in its turn. It fails if the job is pushed out of the queue.
    pub async fn run<Job: Future>(mut self, start: impl Fn() -> Job) -> Result<Job::Output, Full> {
        loop {
            self.may_run.wait_for(|may_run| *may_run).await.map_err(|_| Full)?;
            tokio::select! {
                biased;
                output = start() => return Ok(output),
                _ = self.may_run.wait_for(|may_run| !may_run) => {}
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let state = &mut *self.queue.0.lock();
        state.change(self.place.owner, |state| state.running.remove(self.place).or(state.waiting.remove(self.place)));
        state.start_jobs();
    }
}

impl State {
    fn start_jobs(&mut self) {
        while let Some(&Candidate { running, arrival, owner }) = self.candidates.first()
            && running < self.at_once.each
            && (self.running.shares().len() < self.at_once.total || self.stop_one_of_more_than(running + 1).is_some())
        {
            self.set_running(Place { owner, arrival }, true);
        }
    }

    fn stop_one_of_more_than(&mut self, count: usize) -> Option<()> {
        let heaviest = self.running.shares().heaviest().filter(|owner| self.running.shares().held(*owner) > count)?;
        self.running.first_of(heaviest).map(|place| self.set_running(place, false))
    }

    fn set_running(&mut self, place: Place, may_run: bool) {
        self.change(place.owner, |Self { running, waiting, .. }| {
            let (from, to) = if may_run { (waiting, running) } else { (running, waiting) };
            if let Some(sender) = from.remove(place) {
                sender.send_replace(may_run);
                to.put(place, sender);
            }
        });
    }

    /// Keeps `candidates` true through a change to one owner's jobs.
    fn change<T>(&mut self, owner: Owner, change: impl FnOnce(&mut Self) -> T) -> T {
        self.candidate(owner).inspect(|before| _ = self.candidates.remove(before));
        let result = change(self);
        self.candidates.extend(self.candidate(owner));
        result
    }

    fn candidate(&self, owner: Owner) -> Option<Candidate> {
        let Place { arrival, .. } = self.waiting.first_of(owner)?;
        Some(Candidate { running: self.running.shares().held(owner), arrival, owner })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    fn queue() -> WorkQueue {
        WorkQueue::new(Bounds { total: 128, each: 16 }, Bounds { total: 1000, each: 100 })
    }

    fn flood(queue: &WorkQueue, domain: usize) -> Vec<Ticket> {
        (0..500).filter_map(|_| queue.enter(Owner::domain(&format!("slow-{domain}.example"))).ok()).collect()
    }

    fn running(tickets: &[Ticket]) -> usize {
        tickets.iter().filter(|ticket| *ticket.may_run.borrow()).count()
    }

    #[test]
    fn a_slow_owner_fills_only_its_own_line() {
        let tickets = flood(&queue(), 0);
        assert_eq!((tickets.len(), running(&tickets)), (116, 16));
    }

    #[test]
    fn a_newcomer_runs_at_once_beside_a_hundred_slow_owners() {
        let queue = queue();
        let slow = Vec::from_iter((0..100).flat_map(|domain| flood(&queue, domain)));
        let newcomer = [queue.enter(Owner::domain("honest.example")).unwrap()];
        assert_eq!([running(&newcomer), running(&slow)], [1, 127]);
        assert!(slow.iter().filter(|ticket| ticket.may_run.has_changed().is_ok()).count() <= 127 + 1000);
        drop((newcomer, slow));
        let state = queue.0.lock();
        assert!(state.running.shares().is_empty() && state.waiting.shares().is_empty() && state.candidates.is_empty());
    }

    #[test]
    fn a_job_that_has_made_way_starts_anew() {
        let (queue, starts) = (WorkQueue::new(Bounds::of(2), Bounds::of(2)), Cell::new(0));
        let [first, _second] = [(); 2].map(|()| queue.enter(Owner::domain("heavy.example")).unwrap());
        let mut job = pin!(first.run(|| async {
            if starts.replace(starts.get() + 1) == 0 {
                std::future::pending().await
            }
        }));
        let mut poll = || job.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert_eq!(poll(), Poll::Pending);
        let light = queue.enter(Owner::domain("light.example")).unwrap();
        assert_eq!((poll(), *light.may_run.borrow()), (Poll::Pending, true));
        drop(light);
        assert_eq!((poll(), starts.get()), (Poll::Ready(Ok(())), 2));
    }
}
