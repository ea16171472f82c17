//! A time-out on the gaps in a stream, never on the whole of it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

pub struct IdleTimeout {
    limit: Duration,
    /// Made only once the stream has had to be waited for.
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
}

impl IdleTimeout {
    pub fn new(limit: Duration) -> Self {
        Self { limit, timer: None, is_waiting: false }
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Counts the time anew from the next poll.
    pub fn restart(&mut self) {
        self.is_waiting = false;
    }

    /// Passes a stream's poll on, or gives `None` once it has been pending for the limit.
    pub fn watch<T>(&mut self, context: &mut Context<'_>, poll: Poll<T>) -> Poll<Option<T>> {
        let was_waiting = std::mem::replace(&mut self.is_waiting, poll.is_pending());
        if poll.is_ready() {
            return poll.map(Some);
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(self.limit)));
        if !was_waiting {
            timer.as_mut().reset(Instant::now() + self.limit);
        }
        timer.as_mut().poll(context).map(|()| None)
    }
}
