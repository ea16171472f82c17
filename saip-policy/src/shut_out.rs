//! The last step of escalation: shuts out a client that keeps connecting only to be refused.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use saip_limits::clock::SECOND;
use saip_limits::{Bounds, ClientNetwork, Owner, Quota, Shares};

/// An offender that there is no room for is not shut out.
pub const MAX_OFFENDERS: usize = 1 << 16;
/// A served client that there is no room for might be a bystander, so nobody near it is shut out.
const MAX_SERVED: usize = 1 << 19;
/// How many refused connections a client may open.
const TOLERATED: Quota = Quota { burst: 100, ..Quota::per_second(10) };
const FIRST: u64 = 10 * SECOND;
const LONGEST: u64 = 600 * SECOND;
/// For how long being served protects a client, and a past shut-out doubles the next.
const LATELY: u64 = 600 * SECOND;

/// Whom a request was served to, or whose own doing a refusal was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerTag {
    /// Anonymous, or not proved to be the subject that it names.
    Anyone,
    /// A keyed hash of the id.
    Subject(u32),
}

pub struct ShutOuts {
    served: DashMap<ClientNetwork, Served, RandomState>,
    served_shares: Mutex<Shares>,
    /// Until when a served client may be missing from `served`: of each owner that has others there, and of any.
    overflowed: DashMap<Owner, u64, RandomState>,
    overflowed_until: AtomicU64,
    offenders: DashMap<ClientNetwork, Offender, RandomState>,
    offender_shares: Mutex<Shares>,
    total: AtomicU64,
}

/// Until when a client is protected by its latest caller, and by any other.
struct Served {
    latest: CallerTag,
    latest_until: u64,
    others_until: u64,
}

#[derive(Default)]
struct Offender {
    paid_until: u64,
    /// The end and the length of its latest shut-out.
    until: u64,
    length: u64,
    /// Whose connection brought that about.
    cause: Option<CallerTag>,
    is_published: bool,
}

impl Default for ShutOuts {
    fn default() -> Self {
        let (served, overflowed, overflowed_until, offenders, total) = Default::default();
        let [served_shares, offender_shares] =
            [MAX_SERVED, MAX_OFFENDERS].map(|most| Shares::new(Bounds::of(most)).into());
        Self { served, served_shares, overflowed, overflowed_until, offenders, offender_shares, total }
    }
}

impl ShutOuts {
    pub fn is_shut_out(&self, client: ClientNetwork, now: u64) -> bool {
        self.offenders.get(&client).is_some_and(|offender| now < offender.until)
    }

    /// The clients that are shut out, and until when.
    pub fn current(&self, now: u64) -> Vec<(ClientNetwork, u64)> {
        self.offenders.iter().map(|entry| (*entry.key(), entry.until)).filter(|(_, until)| now < *until).collect()
    }

    /// How many shut-outs there have been.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// Notes that a caller was served. If that makes it a bystander to a shut-out, the shut-out ends.
    pub fn note_served(&self, client: ClientNetwork, caller: CallerTag, now: u64, withdraw: impl FnOnce()) {
        match self.served.entry(client) {
            Entry::Occupied(mut held) => {
                let served = held.get_mut();
                let others_until = if served.latest == caller { served.others_until } else { served.latest_until };
                *served = Served { latest: caller, latest_until: now + LATELY, others_until };
            }
            Entry::Vacant(place) => {
                let (owner, mut shares) = (Owner::client(client), self.served_shares.lock());
                match shares.take(owner) {
                    Ok(()) => {
                        drop(place.insert(Served { latest: caller, latest_until: now + LATELY, others_until: 0 }))
                    }
                    Err(_) if shares.held(owner) > 0 => drop(self.overflowed.insert(owner, now + LATELY)),
                    Err(_) => self.overflowed_until.store(now + LATELY, Relaxed),
                }
            }
        }
        if let Some(mut offender) = self.offenders.get_mut(&client)
            && offender.cause.is_some_and(|cause| caller.is_other_than(cause))
            && offender.end(now)
        {
            withdraw();
        }
    }

    /// Counts a connection that was accepted only to be refused. If that shuts the client out, it calls
    /// `publish` with the end, and gives the length.
    pub fn strike(&self, client: ClientNetwork, cause: CallerTag, now: u64, publish: impl FnOnce(u64)) -> Option<u64> {
        if self.has_bystander(client, cause, now) {
            return None;
        }
        let make_room = || self.offender_shares.lock().take(Owner::client(client)).map(|()| Offender::default());
        let mut offender = self.offenders.entry(client).or_try_insert_with(make_room).ok()?;
        // The second look is for a caller that another thread has served meanwhile.
        if now < offender.until
            || TOLERATED.take(&mut offender.paid_until, now).is_ok()
            || self.has_bystander(client, cause, now)
        {
            return None;
        }
        let length = if now < offender.until + LATELY { (2 * offender.length).clamp(FIRST, LONGEST) } else { FIRST };
        *offender = Offender { paid_until: 0, until: now + length, length, cause: Some(cause), is_published: true };
        self.total.fetch_add(1, Relaxed);
        publish(offender.until);
        Some(length)
    }

    /// Ends the shut-outs that `picks`, and gives their number.
    pub fn lift(
        &self,
        picks: impl Fn(ClientNetwork, CallerTag) -> bool,
        now: u64,
        withdraw: impl Fn(ClientNetwork),
    ) -> usize {
        let mut count = 0;
        for mut entry in self.offenders.iter_mut() {
            let (client, offender) = entry.pair_mut();
            if offender.cause.is_some_and(|cause| picks(*client, cause)) && offender.end(now) {
                withdraw(*client);
                count += 1;
            }
        }
        count
    }

    /// Forgets what no longer matters.
    pub fn sweep(&self, now: u64, withdraw: impl Fn(ClientNetwork)) {
        let keep_if = |is_kept: bool, shares: &Mutex<Shares>, client: &ClientNetwork| {
            if !is_kept {
                shares.lock().remove(Owner::client(*client), 1);
            }
            is_kept
        };
        self.served.retain(|client, served| keep_if(now < served.latest_until, &self.served_shares, client));
        self.overflowed.retain(|_, until| now < *until);
        self.offenders.retain(|client, offender| {
            if offender.until <= now && offender.end(now) {
                withdraw(*client);
            }
            let matters = now < offender.paid_until || (offender.length != 0 && now < offender.until + LATELY);
            keep_if(matters, &self.offender_shares, client)
        });
    }

    fn has_bystander(&self, client: ClientNetwork, cause: CallerTag, now: u64) -> bool {
        let is_protected = |served: &Served| {
            now < if served.latest.is_other_than(cause) { served.latest_until } else { served.others_until }
        };
        now < self.overflowed_until.load(Relaxed)
            || self.overflowed.get(&Owner::client(client)).is_some_and(|until| now < *until)
            || self.served.get(&client).is_some_and(|served| is_protected(&served))
    }
}

impl CallerTag {
    /// Two unknown callers may well be two.
    fn is_other_than(self, other: Self) -> bool {
        self == Self::Anyone || self != other
    }
}

impl Offender {
    /// Says whether the kernel has to be told.
    fn end(&mut self, now: u64) -> bool {
        self.until = self.until.min(now);
        std::mem::take(&mut self.is_published)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: ClientNetwork = ClientNetwork([1; 16]);
    const ROGUE: CallerTag = CallerTag::Subject(1);
    const NEIGHBOUR: CallerTag = CallerTag::Subject(2);

    /// The seconds for which a burst of refused connections shuts the client out.
    fn flood(shut_outs: &ShutOuts, cause: CallerTag, second: u64) -> Option<u64> {
        (0..1000).find_map(|_| shut_outs.strike(CLIENT, cause, second * SECOND, drop)).map(|length| length / SECOND)
    }

    #[test]
    fn a_shut_out_doubles_to_ten_minutes_and_starts_over_after_a_quiet_time() {
        let (shut_outs, mut second) = (ShutOuts::default(), 1);
        for expected in [10, 20, 40, 80, 160, 320, 600, 600] {
            assert_eq!(flood(&shut_outs, ROGUE, second), Some(expected));
            second += expected;
            assert!(
                shut_outs.is_shut_out(CLIENT, second * SECOND - 1) && !shut_outs.is_shut_out(CLIENT, second * SECOND)
            );
            shut_outs.sweep(second * SECOND, drop);
        }
        assert_eq!(flood(&shut_outs, ROGUE, second + 600), Some(10));
        shut_outs.sweep((second + 1210) * SECOND, drop);
        assert_eq!((shut_outs.offenders.len(), shut_outs.offender_shares.lock().len()), (0, 0));
    }

    #[test]
    fn ten_refused_connections_a_second_are_tolerated_for_ever() {
        let shut_outs = ShutOuts::default();
        assert!((1..10_000).all(|tenth| shut_outs.strike(CLIENT, ROGUE, tenth * SECOND / 10, drop).is_none()));
    }

    #[test]
    fn only_the_offenders_own_served_requests_do_not_protect_its_address() {
        for (served, cause, is_shut_out) in [
            (&[ROGUE][..], ROGUE, true),
            (&[ROGUE], CallerTag::Anyone, false),
            (&[NEIGHBOUR], ROGUE, false),
            (&[NEIGHBOUR, ROGUE, ROGUE], ROGUE, false),
            (&[CallerTag::Anyone], CallerTag::Anyone, false),
            (&[], CallerTag::Anyone, true),
        ] {
            let shut_outs = ShutOuts::default();
            served.iter().for_each(|caller| shut_outs.note_served(CLIENT, *caller, SECOND, || ()));
            assert_eq!(flood(&shut_outs, cause, 600).is_some(), is_shut_out, "{served:?} {cause:?}");
            assert!(flood(&shut_outs, cause, 611).is_some());
        }
    }

    #[test]
    fn serving_a_bystander_ends_a_shut_out() {
        let (shut_outs, mut withdrawals) = (ShutOuts::default(), 0);
        flood(&shut_outs, ROGUE, 1);
        shut_outs.note_served(CLIENT, ROGUE, 2 * SECOND, || withdrawals += 1);
        assert!(shut_outs.is_shut_out(CLIENT, 2 * SECOND));
        shut_outs.note_served(CLIENT, NEIGHBOUR, 2 * SECOND, || withdrawals += 1);
        assert_eq!((shut_outs.is_shut_out(CLIENT, 2 * SECOND), withdrawals), (false, 1));
    }

    #[test]
    fn one_ipv6_site_fills_neither_table() {
        let shut_outs = ShutOuts::default();
        let in_site = |number: usize| ClientNetwork((0x2001_0db8 << 96 | (number as u128) << 64).to_be_bytes());
        (0..MAX_OFFENDERS).for_each(|number| _ = shut_outs.strike(in_site(number), ROGUE, SECOND, drop));
        assert_eq!(flood(&shut_outs, ROGUE, 1), Some(10));

        (0..MAX_SERVED).for_each(|number| shut_outs.note_served(in_site(number), NEIGHBOUR, SECOND, || ()));
        assert!(shut_outs.served.len() < MAX_SERVED && shut_outs.has_bystander(in_site(MAX_SERVED - 1), ROGUE, SECOND));
        assert_eq!(flood(&shut_outs, ROGUE, 20), Some(20));
    }

    #[test]
    fn full_tables_stay_bounded_and_err_on_the_side_of_serving() {
        let (shut_outs, client) = (ShutOuts::default(), |number: usize| ClientNetwork((number as u128).to_le_bytes()));
        (0..=MAX_OFFENDERS).for_each(|number| assert_eq!(shut_outs.strike(client(number), ROGUE, SECOND, drop), None));
        assert_eq!((shut_outs.offenders.len(), flood(&shut_outs, ROGUE, 1)), (MAX_OFFENDERS, None));

        shut_outs.sweep(2 * SECOND, drop);
        (0..=MAX_SERVED).for_each(|number| shut_outs.note_served(client(number), NEIGHBOUR, 2 * SECOND, || ()));
        assert_eq!((shut_outs.served.len(), flood(&shut_outs, ROGUE, 601)), (MAX_SERVED, None));
        assert_eq!(flood(&shut_outs, ROGUE, 602), Some(10));
    }
}
