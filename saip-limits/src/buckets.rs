//! A bounded table of token buckets.

use dashmap::{DashMap, Entry};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::owner::{Owner, Party};
use crate::quota::Quota;
use crate::shares::{Bounds, Shares};

/// The clients that have no room for buckets of their own are spread over this many for each quota.
const OVERFLOW_BUCKETS: u64 = 1 << 16;

/// Only buckets that are not full take memory, at most 76 bytes each. None is ever pushed out.
pub struct Buckets {
    buckets: DashMap<u128, Bucket, RandomState>,
    shares: Mutex<Shares>,
}

struct Bucket {
    paid_until: u64,
    owner: Owner,
}

/// A token that was taken, and can be given back.
pub struct Token<'a> {
    buckets: &'a Buckets,
    pub key: u128,
    quota: Quota,
    /// Whose share the bucket has taken, if it is new.
    pub new_for: Option<Owner>,
    /// Whether the bucket stands in for one that there was no room for.
    pub is_shared: bool,
}

/// Why there is no token.
#[derive(Debug, PartialEq, Eq)]
pub enum Lack {
    /// There will be one at this time.
    Until(u64),
    /// There is no room for another bucket of this vendor.
    Room,
}

impl Buckets {
    pub fn new(capacity: usize) -> Self {
        Self { buckets: DashMap::default(), shares: Shares::new(Bounds::of(capacity)).into() }
    }

    /// Takes a token from the bucket with this keyed hash.
    ///
    /// A client without room shares a bucket of the same quota, so that a full table does not close the site to new
    /// visitors. A vendor cannot, since it may choose its own quotas without end.
    pub fn take(&self, key: u128, party: Party<'_>, quota: Quota, now: u64) -> Result<Token<'_>, Lack> {
        let token = |key, bucket: &mut Bucket, new_for| {
            quota.take(&mut bucket.paid_until, now).map_err(Lack::Until)?;
            Ok(Token { buckets: self, key, quota, new_for, is_shared: false })
        };
        let owner = match self.buckets.entry(key) {
            Entry::Occupied(mut held) => return token(key, held.get_mut(), None),
            Entry::Vacant(place) => {
                let owner = party.owner();
                if self.shares.lock().take(owner).is_ok() {
                    return token(key, &mut place.insert(Bucket { paid_until: 0, owner }), Some(owner));
                }
                owner
            }
        };
        if !matches!(party, Party::Client(_)) {
            return Err(Lack::Room);
        }
        let shared = quota.mark() << 16 | u128::from(owner.0 % OVERFLOW_BUCKETS);
        let mut bucket = self.buckets.entry(shared).or_insert_with(|| {
            self.shares.lock().add(owner, 1);
            Bucket { paid_until: 0, owner }
        });
        token(shared, &mut bucket, None).map(|token| Token { is_shared: true, ..token })
    }

    pub fn give_back(&self, key: u128, quota: Quota) {
        if let Some(mut bucket) = self.buckets.get_mut(&key) {
            bucket.paid_until = bucket.paid_until.saturating_sub(quota.interval);
        }
    }

    /// Takes back a bucket that was new, so that it is new again the next time.
    pub fn remove_if_full(&self, key: u128, now: u64) {
        if let Some((_, bucket)) = self.buckets.remove_if(&key, |_, bucket| bucket.paid_until <= now) {
            self.shares.lock().remove(bucket.owner, 1);
        }
    }

    /// Forgets the buckets that have filled up again.
    pub fn sweep(&self, now: u64) {
        let mut removed = HashMap::<Owner, usize>::default();
        self.buckets.retain(|_, bucket| {
            if bucket.paid_until <= now {
                *removed.entry(bucket.owner).or_default() += 1;
            }
            bucket.paid_until > now
        });
        removed.into_iter().for_each(|(owner, count)| self.shares.lock().remove(owner, count));
        if self.buckets.len() < self.buckets.capacity() / 8 {
            self.buckets.shrink_to_fit();
        }
    }
}

impl Token<'_> {
    pub fn give_back(self) {
        self.buckets.give_back(self.key, self.quota);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;
    use crate::{ClientNetwork, common_hash};

    const DAILY: Quota = Quota { interval: 86_400 * SECOND, burst: 1 };

    fn take(buckets: &Buckets, number: u32, party: Party<'_>, quota: Quota) -> Result<(), Lack> {
        buckets.take(common_hash(&[&number.to_le_bytes()]), party, quota, SECOND).map(drop)
    }

    fn client(number: u32) -> Party<'static> {
        Party::Client(ClientNetwork::of(std::net::Ipv4Addr::from_bits(number).into()))
    }

    #[test]
    fn a_vendor_that_fills_the_table_keeps_its_buckets_and_leaves_room_for_another() {
        let (buckets, greedy) = (Buckets::new(1024), Party::Vendor("greedy.example"));
        let served = (0..5000).filter(|number| take(&buckets, *number, greedy, DAILY).is_ok()).count();
        assert_eq!((served, buckets.buckets.len()), (792, 792));
        let lacks = [0, 4999].map(|number| take(&buckets, number, greedy, DAILY).unwrap_err());
        assert_eq!(lacks, [Lack::Until(86_401 * SECOND), Lack::Room]);
        assert_eq!(take(&buckets, 5000, Party::Vendor("honest.example"), DAILY), Ok(()));
        buckets.sweep(86_401 * SECOND);
        assert_eq!((buckets.shares.lock().len(), buckets.buckets.len()), (0, 0));
    }

    #[test]
    fn clients_without_room_share_a_bounded_number_of_buckets_and_none_serves_two_quotas() {
        let buckets = Buckets::new(10);
        (0..300_000).for_each(|number| _ = take(&buckets, number, client(number), DAILY));
        assert!((60_000..=10 + (1 << 16)).contains(&buckets.buckets.len()));
        let generous = Quota::per_second(100);
        assert!((300_000..301_000).all(|number| take(&buckets, number, client(number), generous).is_ok()));
    }
}
