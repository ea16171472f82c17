//! The token buckets that the nodes of a fleet share.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use futures_util::future::join_all;
use saip_limits::Quota;
use saip_limits::clock::monotonic;
use saip_policy::Reservation;

use super::advances::{Advances, LIFE, PART_OF_BURST, Renewal};
use super::batch::{Batcher, Call};
use super::link::{Down, Link, Script};
use super::room::{Room, Tenant};

/// Takes a token from each bucket, which has an interval, a burst and a number of tokens that are wanted ahead. With a
/// negative interval it gives one back. Gives the microseconds until there is one, or -1 if it has given those ahead.
static TAKE_TOKENS: LazyLock<Script> = LazyLock::new(|| {
    Script::new(format!(
        "local time, held = redis.call('TIME'), redis.call('MGET', unpack(KEYS))
         local now, waits, changed, max, ceil = time[1] * 1e6 + time[2], {{}}, {{}}, math.max, math.ceil
         for place, key in ipairs(KEYS) do
             local interval, ahead = ARGV[3 * place - 2] / 1000, ARGV[3 * place]
             local after = max(changed[key] or tonumber(held[place]) or 0, now) + interval
             local burst = interval * ARGV[3 * place - 1]
             local wait = after - burst - now
             if wait > 1 and interval > 0 then waits[place] = ceil(wait) else waits[place], changed[key] = 0, after end
             if ahead ~= '0' then
                 after = max(after, now + {life}) + ahead * interval
                 if after - now <= burst / {PART_OF_BURST} then waits[place], changed[key] = -1, after end
             end
         end
         for key, after in pairs(changed) do
             local full, lasts = string.format('%d.%02d', after, after % 1 * 100), ceil(max(after - now, 0) / 1000) + 1000
             redis.call('SET', key, full, 'PX', string.format('%d', lasts))
         end
         return waits",
        life = LIFE / 1000
    ))
});

pub struct TokenBuckets {
    link: Rc<Link>,
    room: Rc<Room>,
    batcher: Rc<Batcher<TakeTokens>>,
    advances: Rc<RefCell<Advances>>,
}

struct TakeTokens(Rc<Link>);

/// A token that a bucket does not have.
pub struct Shortage<'a> {
    pub reservation: &'a Reservation,
    /// The nanoseconds until it is there.
    pub wait: u64,
}

impl TokenBuckets {
    pub(super) fn new(link: Rc<Link>, room: Rc<Room>) -> Self {
        Self { batcher: Batcher::new(&link, TakeTokens(link.clone())), link, room, advances: Rc::default() }
    }

    /// Counts the new buckets against their owners' shares of the store. Those of addresses without room are taken out
    /// of the list, which leaves them to this node. False if a vendor has no room.
    pub fn make_room(&self, reservations: &mut Vec<Reservation>) -> bool {
        let mut has_room = true;
        reservations.retain(|reservation| {
            let Some(owner) = reservation.new_for else { return true };
            let tenant = if reservation.is_of_address { Tenant::Unsigned(owner) } else { Tenant::Vendor(owner) };
            if !self.room.admits(tenant) {
                has_room &= reservation.is_of_address;
                return !reservation.is_of_address;
            }
            self.room.add(tenant, reservation.limit.quota().interval);
            true
        });
        has_room
    }

    /// Takes all the tokens or none. Gives the one that is lacking.
    pub async fn take<'a>(&self, reservations: &'a [Reservation]) -> Result<Option<Shortage<'a>>, Down> {
        let (now, mut lacking) = (monotonic(), Vec::new());
        self.renew(now);
        let asked = reservations.iter().filter_map(|reservation| {
            let ahead = self.advances.borrow_mut().take(reservation.name, reservation.limit.quota(), now).err()?;
            Some(async move {
                let wait = self.ask(reservation, 1, ahead).await?;
                if wait < 0 {
                    self.advances.borrow_mut().add(reservation.name, ahead, now);
                }
                Ok((wait > 0).then(|| Shortage { reservation, wait: wait.unsigned_abs() * 1000 }))
            })
        });
        for shortage in join_all(asked).await {
            lacking.extend(shortage?);
        }
        if !lacking.is_empty() {
            let taken =
                reservations.iter().filter(|it| !lacking.iter().any(|short| std::ptr::eq(short.reservation, *it)));
            join_all(taken.map(|reservation| self.ask(reservation, -1, 0))).await;
        }
        Ok(lacking.into_iter().max_by_key(|shortage| shortage.wait))
    }

    fn renew(&self, now: u64) {
        for renewal @ Renewal { bucket, quota, count } in self.advances.borrow_mut().due(now) {
            let (step, batcher, advances) =
                (self.step(bucket, quota, 1, count), self.batcher.clone(), self.advances.clone());
            tokio::task::spawn_local(async move {
                if batcher.run(step).await.is_ok_and(|wait| wait < 0) {
                    advances.borrow_mut().renew(renewal, now);
                }
            });
        }
    }

    async fn ask(&self, Reservation { name, limit, .. }: &Reservation, sign: i64, ahead: u32) -> Result<i64, Down> {
        self.batcher.run(self.step(*name, limit.quota(), sign, ahead)).await
    }

    fn step(&self, bucket: u128, quota: Quota, sign: i64, ahead: u32) -> <TakeTokens as Call>::Step {
        (self.link.key("r", bucket), [sign * quota.interval as i64, quota.burst.into(), ahead.into()])
    }
}

impl Call for TakeTokens {
    type Step = (Vec<u8>, [i64; 3]);
    type Answer = i64;

    async fn call(&self, steps: Vec<Self::Step>) -> Result<impl Iterator<Item = i64>, Down> {
        let (keys, arguments): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
        self.0.run::<Vec<i64>>(&TAKE_TOKENS, &keys, arguments.as_flattened()).await.map(Vec::into_iter)
    }
}
