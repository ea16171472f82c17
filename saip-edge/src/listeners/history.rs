//! What a connection has carried, and what has been done about it.

use std::cell::{Cell, RefCell};

use saip_policy::CallerTag;

/// What escalation knows of one connection.
#[derive(Default)]
pub struct History {
    pub(super) carried: RefCell<Carried>,
    /// The count of reads at which the connection was last marked in the kernel. A mark holds for one request.
    pub(super) marked_at: Cell<Option<u64>>,
    pub(super) past_mark: Cell<u16>,
    /// Who was last noted as served, and when.
    pub(super) served: Cell<Option<(CallerTag, u64)>>,
    pub(super) has_struck: Cell<bool>,
}

#[derive(Default)]
pub(super) enum Carried {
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
