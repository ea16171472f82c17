//! The token buckets that the nodes of a fleet share.

use std::rc::Rc;
use std::sync::LazyLock;

use futures_util::future::join_all;
use saip_policy::Reservation;

use super::batch::{Batcher, Call};
use super::link::{Down, Link, Script};
use super::room::{Room, Tenant};

/// Takes a token from each bucket, which has an interval and a burst, or with a negative interval gives one
/// back. Gives the microseconds until there is one.
static TAKE_TOKENS: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time, held = redis.call('TIME'), redis.call('MGET', unpack(KEYS))
         local now, waits, changed, max, ceil = time[1] * 1e6 + time[2], {}, {}, math.max, math.ceil
         for place, key in ipairs(KEYS) do
             local interval = ARGV[2 * place - 1] / 1000
             local after = max(changed[key] or tonumber(held[place]) or 0, now) + interval
             local wait = after - interval * ARGV[2 * place] - now
             if wait > 1 and interval > 0 then waits[place] = ceil(wait) else waits[place], changed[key] = 0, after end
         end
         for key, after in pairs(changed) do
             local full, lasts = string.format('%d.%02d', after, after % 1 * 100), ceil(max(after - now, 0) / 1000) + 1000
             redis.call('SET', key, full, 'PX', string.format('%d', lasts))
         end
         return waits",
    )
});

pub struct TokenBuckets {
    link: Rc<Link>,
    room: Rc<Room>,
    batcher: Rc<Batcher<TakeTokens>>,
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
        Self { batcher: Batcher::new(&link, TakeTokens(link.clone())), link, room }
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
        let take = async |reservation: &Reservation, sign: i64| {
            let arguments = [sign * reservation.limit.quota().interval as i64, reservation.limit.burst.get().into()];
            self.batcher.run((self.link.key("r", reservation.name), arguments)).await
        };
        let waits = join_all(reservations.iter().map(|reservation| take(reservation, 1)))
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
        let lacking = reservations.iter().zip(&waits).filter(|(_, wait)| **wait > 0).max_by_key(|(_, wait)| **wait);
        if lacking.is_some() {
            join_all(
                reservations
                    .iter()
                    .zip(&waits)
                    .filter(|(_, wait)| **wait == 0)
                    .map(|(reservation, _)| take(reservation, -1)),
            )
            .await;
        }
        Ok(lacking.map(|(reservation, wait)| Shortage { reservation, wait: wait * 1000 }))
    }
}

impl Call for TakeTokens {
    type Step = (Vec<u8>, [i64; 2]);
    type Answer = u64;

    async fn call(&self, steps: Vec<Self::Step>) -> Result<impl Iterator<Item = u64>, Down> {
        let (keys, arguments): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
        self.0.run::<Vec<u64>>(&TAKE_TOKENS, &keys, arguments.as_flattened()).await.map(Vec::into_iter)
    }
}
