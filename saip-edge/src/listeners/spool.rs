//! The disk space for buffered bodies.

use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use saip_limits::ClientNetwork;

use crate::config::Config;

/// The room on disk that all held bodies share. One address gets an eighth of it, or one body if that is more.
pub struct Spool {
    pub folder: PathBuf,
    capacity: usize,
    share: usize,
    used: Mutex<(usize, HashMap<ClientNetwork, usize>)>,
}

/// Bytes of the spool, which are given back when this is dropped.
pub struct Allocation {
    spool: Arc<Spool>,
    client: ClientNetwork,
    len: usize,
}

impl Spool {
    pub fn new(config: &Config) -> Self {
        let (capacity, one) = (config.limits.held_body_bytes, config.limits.signed_body_bytes);
        Self { folder: config.state_dir.clone(), capacity, share: one.max(capacity / 8), used: Mutex::default() }
    }
}

impl Allocation {
    pub fn new(spool: Arc<Spool>, client: ClientNetwork) -> Self {
        Self { spool, client, len: 0 }
    }

    pub fn grow(&mut self, more: usize) -> bool {
        let (total, by_client) = &mut *self.spool.used.lock();
        let has_room = *total + more <= self.spool.capacity
            && by_client.get(&self.client).unwrap_or(&0) + more <= self.spool.share;
        if has_room {
            [total, by_client.entry(self.client).or_default(), &mut self.len].into_iter().for_each(|len| *len += more);
        }
        has_room
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        let (total, by_client) = &mut *self.spool.used.lock();
        *total -= self.len;
        if let Entry::Occupied(mut own) = by_client.entry(self.client) {
            *own.get_mut() -= self.len;
            if *own.get() == 0 {
                own.remove();
            }
        }
    }
}
