//! The interim (1xx) responses that wait to be sent to a client.

use std::cell::{Cell, RefCell};

use http::Response;

/// The most that one request's interim responses may add up to, so that a client which reads nothing holds little.
/// Later ones are dropped.
const BUDGET: usize = 128 << 10;
/// What a response and a field count for, beyond their text.
const OVERHEAD: usize = 32;

#[derive(Default)]
pub struct Interims {
    waiting: RefCell<Vec<Response<()>>>,
    spent: Cell<usize>,
}

impl Interims {
    /// It is sent once the task that answers the request is polled.
    pub fn push(&self, response: Response<()>) {
        let fields = response.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + OVERHEAD);
        self.spent.set(self.spent.get().saturating_add(fields.sum::<usize>() + OVERHEAD));
        if self.spent.get() <= BUDGET {
            self.waiting.borrow_mut().push(response);
        }
    }

    pub fn take(&self) -> Vec<Response<()>> {
        self.waiting.take()
    }
}
