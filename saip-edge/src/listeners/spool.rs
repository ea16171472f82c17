//! The disk space for buffered bodies.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use saip_limits::{Bounds, Owner, Shares};

use crate::config::Limits;

/// The room on disk that all held bodies share. One address gets an eighth of it, or one body if that is more.
pub struct Spool {
    pub folder: PathBuf,
    shares: Mutex<Shares>,
}

/// Bytes of the spool, which are given back when this is dropped.
pub struct Allocation {
    spool: Arc<Spool>,
    client: Owner,
    len: usize,
}

impl Spool {
    pub fn new(folder: PathBuf, limits: &Limits) -> Self {
        Self { folder, shares: Shares::new(bounds(limits)).into() }
    }

    /// This one if the limits on it are the same. Otherwise the bodies that it holds count no longer.
    pub fn under(self: &Arc<Self>, limits: &Limits) -> Arc<Self> {
        let (held, wanted) = (self.shares.lock().bounds(), bounds(limits));
        if (held.total, held.each) == (wanted.total, wanted.each) {
            self.clone()
        } else {
            Self::new(self.folder.clone(), limits).into()
        }
    }
}

fn bounds(limits: &Limits) -> Bounds {
    Bounds { total: limits.held_body_bytes, each: limits.signed_body_bytes.max(limits.held_body_bytes / 8) }
}

impl Allocation {
    pub fn new(spool: Arc<Spool>, client: Owner) -> Self {
        Self { spool, client, len: 0 }
    }

    pub fn grow(&mut self, more: usize) -> bool {
        let shares = &mut *self.spool.shares.lock();
        // One body may be as large as the whole spool.
        let Bounds { total, each } = shares.bounds();
        let is_alone = shares.len() == self.len && self.len + more <= total.min(each);
        let has_room = is_alone || shares.admits(self.client, more);
        if has_room {
            shares.add(self.client, more);
            self.len += more;
        }
        has_room
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        self.spool.shares.lock().remove(self.client, self.len);
    }
}
