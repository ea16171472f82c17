//! The lines that wait for the disk.

use saip_limits::{Bounds, Party, Shares};

/// The most bytes. Only verified requests may use the second half.
const CAPACITY: usize = 8 << 20;
/// A log that keeps up stays within these, and so does not pay for finding out whose each line is.
const UNCOUNTED: usize = 1 << 20;

#[derive(Default)]
pub struct Queue {
    bytes: Vec<u8>,
    /// Of the first half, and of the second.
    shares: Option<[Shares; 2]>,
}

impl Queue {
    /// False if there is no room for another line of this party.
    pub fn push(&mut self, line: &[u8], party: Party<'_>) -> bool {
        if self.bytes.len() + line.len() > UNCOUNTED {
            let new = || [CAPACITY / 2 - UNCOUNTED, CAPACITY / 2].map(|bytes| Shares::new(Bounds::of(bytes)));
            let (halves, owner) = (self.shares.get_or_insert_with(new), party.owner());
            let usable = &mut halves[..if matches!(party, Party::Vendor(_)) { 2 } else { 1 }];
            match usable.iter_mut().rfind(|half| half.admits(owner, line.len())) {
                Some(half) => half.add(owner, line.len()),
                None => return false,
            }
        }
        self.bytes.extend_from_slice(line);
        true
    }

    /// Gives its lines in exchange for an empty buffer.
    pub fn swap(&mut self, buffer: &mut Vec<u8>) {
        std::mem::swap(&mut self.bytes, buffer);
        self.shares = None;
    }
}

#[cfg(test)]
mod tests {
    use saip_limits::ClientNetwork;

    use super::*;

    #[test]
    fn whoever_fills_a_stalled_log_loses_only_its_own_lines() {
        let [flooder, visitor] = [1, 2].map(|host| Party::Client(ClientNetwork::of([192, 0, 2, host].into())));
        let (mut queue, line) = (Queue::default(), [b'x'; 200]);
        for greedy in [flooder, Party::Vendor("greedy.example")] {
            while queue.push(&line, greedy) {}
        }
        assert!((CAPACITY * 3 / 4..CAPACITY).contains(&queue.bytes.len()));
        assert!((0..100).all(|_| queue.push(&line, visitor) && queue.push(&line, Party::Vendor("modest.example"))));
        queue.swap(&mut Vec::new());
        assert!(queue.push(&line, flooder));
    }
}
