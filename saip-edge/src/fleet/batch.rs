//! Batches the steps of all the requests that are waiting into one call of a script.
//!
//! Most of what a command costs, here and in the store, is the same for one key as for a hundred.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tokio::sync::oneshot;

use super::link::{Down, Link, Script};

/// The store does nothing else during a call.
const MAX_BATCH: usize = 256;

/// The steps that wait for one script. It gets a key and `N` arguments for each, and gives a number for each.
pub(super) struct Batcher<const N: usize> {
    script: &'static Script,
    waiting: RefCell<VecDeque<Step<N>>>,
}

struct Step<const N: usize> {
    key: Vec<u8>,
    arguments: [i64; N],
    answer: oneshot::Sender<u64>,
}

impl<const N: usize> Batcher<N> {
    pub fn new(script: &'static Script) -> Rc<Self> {
        Rc::new(Self { script, waiting: RefCell::default() })
    }

    /// The call is made once the tasks that are ready have had their turn, so no step waits on a timer.
    pub async fn run(self: &Rc<Self>, link: &Rc<Link>, key: Vec<u8>, arguments: [i64; N]) -> Result<u64, Down> {
        // A cluster takes only the keys of one slot in a call.
        let most = if link.is_cluster() { 1 } else { MAX_BATCH };
        if self.waiting.borrow().len().is_multiple_of(most) {
            tokio::task::spawn_local(self.clone().call(link.clone(), most));
        }
        let (answer, answered) = oneshot::channel();
        self.waiting.borrow_mut().push_back(Step { key, arguments, answer });
        answered.await.map_err(|_| Down)
    }

    async fn call(self: Rc<Self>, link: Rc<Link>, most: usize) {
        let count = self.waiting.borrow().len().min(most);
        let (keys, arguments, senders): (Vec<_>, Vec<_>, Vec<_>) =
            self.waiting.borrow_mut().drain(..count).map(|step| (step.key, step.arguments, step.answer)).collect();
        let answers: Vec<u64> = link.run(self.script, &keys, arguments.as_flattened()).await.unwrap_or_default();
        for (sender, answer) in senders.into_iter().zip(answers) {
            // The request is gone if its client is.
            let _ = sender.send(answer);
        }
    }
}
