//! What has happened, in the order in which it was noted.

use std::collections::BTreeSet;
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub enum Event {
    /// It is noted before the request is sent. Every replay of a signature has the same tag.
    Sent {
        tag: u64,
        request: Request,
    },
    /// An origin has been sent the request, whatever its client has heard.
    Served {
        tag: u64,
    },
    /// A node that was meant to be serving has been asked without a signature.
    Anonymous {
        node: usize,
        failure: Option<String>,
    },
    /// It is noted before the command is run, and again once it has been acknowledged.
    Change {
        subject: usize,
        blocks: bool,
        is_acknowledged: bool,
    },
    /// The subjects that a node blocks, when the fleet has had time to agree.
    Rules {
        node: usize,
        blocked: BTreeSet<usize>,
    },
    Fault(String),
    /// The fleet has not begun to serve this again after a fault.
    Stuck(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Signed,
    Rolling {
        agent: usize,
        number: u64,
    },
    /// As the subject of a rule.
    Ruled {
        subject: usize,
    },
}

pub struct History {
    began: Instant,
    /// With the seconds since then.
    records: Mutex<Vec<(f32, Event)>>,
}

impl Default for History {
    fn default() -> Self {
        Self { began: Instant::now(), records: Mutex::default() }
    }
}

impl History {
    pub fn record(&self, event: Event) {
        self.records.lock().push((self.began.elapsed().as_secs_f32(), event));
    }

    pub fn take(&self) -> Vec<(f32, Event)> {
        std::mem::take(&mut self.records.lock())
    }
}
