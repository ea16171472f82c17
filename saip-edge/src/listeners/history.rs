//! What a connection has carried, and what has been done about it.

use std::cell::{Cell, RefCell};

use saip_policy::{CallerTag, Offence};

use crate::kernel::Mark;

/// What escalation knows of one connection.
#[derive(Default)]
pub struct History {
    carried: RefCell<Carried>,
    /// Its latest mark in the kernel, and the count of reads at that time. A mark holds for one request.
    pub(super) mark: Cell<Option<(Mark, u64)>>,
    /// Whether any request on it has been decided on.
    pub(super) has_asked: Cell<bool>,
    pub(super) has_served: Cell<bool>,
    /// Since its last served request: the refusals that can escalate, and those of them that were past answering.
    pub(super) refusals: Cell<u16>,
    pub(super) past_answering: Cell<u16>,
    /// Why the latest of those was refused.
    pub(super) offence: RefCell<Option<Offence>>,
    /// Who was last noted as served, and when.
    pub(super) served: Cell<Option<(CallerTag, u64)>>,
    pub(super) has_struck: Cell<bool>,
}

#[derive(Default)]
enum Carried {
    #[default]
    Nothing,
    Only(Box<str>),
    /// Or a request without an id.
    Several,
}

impl History {
    /// Notes a request's id, and says whether that is the only one that the connection has carried.
    pub(super) fn carry(&self, id: Option<&str>) -> bool {
        let mut carried = self.carried.borrow_mut();
        match (&*carried, id) {
            (Carried::Only(only), Some(id)) if **only == *id => {}
            (Carried::Nothing, Some(id)) => *carried = Carried::Only(id.into()),
            _ => *carried = Carried::Several,
        }
        matches!(*carried, Carried::Only(_))
    }

    pub(super) fn only_id<T>(&self, look: impl FnOnce(&str) -> T) -> Option<T> {
        if let Carried::Only(id) = &*self.carried.borrow() { Some(look(id)) } else { None }
    }
}
