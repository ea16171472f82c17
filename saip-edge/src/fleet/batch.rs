//! Batches the steps of all the requests that are waiting into one call of a script.
//!
//! Most of what a command costs, here and in the store, is the same for one key as for a hundred.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tokio::sync::oneshot;

use super::link::{Down, Link};

/// The store does nothing else during a call.
const MAX_BATCH: usize = 256;

/// A script that takes many steps at once.
pub(super) trait Call: 'static {
    type Step;
    type Answer;

    /// Gives an answer for each step.
    async fn call(&self, steps: Vec<Self::Step>) -> Result<impl Iterator<Item = Self::Answer>, Down>;
}

/// The steps that wait for one script.
pub(super) struct Batcher<C: Call> {
    script: C,
    most: usize,
    waiting: RefCell<VecDeque<Waiting<C>>>,
}

type Waiting<C> = (<C as Call>::Step, oneshot::Sender<<C as Call>::Answer>);

impl<C: Call> Batcher<C> {
    pub fn new(link: &Link, script: C) -> Rc<Self> {
        // A cluster takes only the keys of one slot in a call.
        Rc::new(Self { script, most: if link.is_cluster() { 1 } else { MAX_BATCH }, waiting: RefCell::default() })
    }

    /// The call is made once the tasks that are ready have had their turn, so no step waits on a timer.
    pub async fn run(self: &Rc<Self>, step: C::Step) -> Result<C::Answer, Down> {
        if self.waiting.borrow().len().is_multiple_of(self.most) {
            tokio::task::spawn_local(self.clone().call());
        }
        let (answer, answered) = oneshot::channel();
        self.waiting.borrow_mut().push_back((step, answer));
        answered.await.map_err(|_| Down)
    }

    async fn call(self: Rc<Self>) {
        let count = self.waiting.borrow().len().min(self.most);
        let (steps, senders): (Vec<_>, Vec<_>) = self.waiting.borrow_mut().drain(..count).unzip();
        for (sender, answer) in senders.into_iter().zip(self.script.call(steps).await.into_iter().flatten()) {
            // The request is gone if its client is.
            let _ = sender.send(answer);
        }
    }
}
