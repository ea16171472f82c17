//! The last step of escalation: shuts out a client that keeps connecting only to be refused.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use saip_limits::clock::SECOND;
use saip_limits::{ClientNetwork, Quota};

/// With more offenders than this, the newest are not shut out.
pub const MAX_OFFENDERS: usize = 1 << 16;
/// With more clients than this served lately, nobody is shut out, since a bystander might be forgotten.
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

#[derive(Default)]
pub struct ShutOuts {
    served: DashMap<ClientNetwork, Served, RandomState>,
    served_len: AtomicUsize,
    /// Until when a served client may be missing from `served`.
    overflowed_until: AtomicU64,
    offenders: DashMap<ClientNetwork, Offender, RandomState>,
    offenders_len: AtomicUsize,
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
        if self.served_len.load(Relaxed) >= MAX_SERVED && !self.served.contains_key(&client) {
            self.overflowed_until.store(now + LATELY, Relaxed);
        } else {
            let mut served = self.served.entry(client).or_insert_with(|| {
                self.served_len.fetch_add(1, Relaxed);
                Served { latest: caller, latest_until: 0, others_until: 0 }
            });
            let others_until = if served.latest == caller { served.others_until } else { served.latest_until };
            *served = Served { latest: caller, latest_until: now + LATELY, others_until };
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
        let is_full = self.offenders_len.load(Relaxed) >= MAX_OFFENDERS && !self.offenders.contains_key(&client);
        if is_full || self.has_bystander(client, cause, now) {
            return None;
        }
        let mut offender = self.offenders.entry(client).or_insert_with(|| {
            self.offenders_len.fetch_add(1, Relaxed);
            Offender::default()
        });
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
        self.served.retain(|_, served| {
            self.served_len.fetch_sub((served.latest_until <= now).into(), Relaxed);
            now < served.latest_until
        });
        self.offenders.retain(|client, offender| {
            if offender.until <= now && offender.end(now) {
                withdraw(*client);
            }
            let matters = now < offender.paid_until || (offender.length != 0 && now < offender.until + LATELY);
            self.offenders_len.fetch_sub((!matters).into(), Relaxed);
            matters
        });
    }

    fn has_bystander(&self, client: ClientNetwork, cause: CallerTag, now: u64) -> bool {
        let is_protected = |served: &Served| {
            now < if served.latest.is_other_than(cause) { served.latest_until } else { served.others_until }
        };
        now < self.overflowed_until.load(Relaxed)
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
        assert_eq!((shut_outs.offenders.len(), shut_outs.offenders_len.load(Relaxed)), (0, 0));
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
    fn full_tables_stay_bounded_and_err_on_the_side_of_serving() {
        let (shut_outs, client) = (ShutOuts::default(), |number: usize| ClientNetwork((number as u128).to_be_bytes()));
        (0..=MAX_OFFENDERS).for_each(|number| assert_eq!(shut_outs.strike(client(number), ROGUE, SECOND, drop), None));
        assert_eq!((shut_outs.offenders.len(), flood(&shut_outs, ROGUE, 1)), (MAX_OFFENDERS, None));

        shut_outs.sweep(2 * SECOND, drop);
        (0..=MAX_SERVED).for_each(|number| shut_outs.note_served(client(number), NEIGHBOUR, 2 * SECOND, || ()));
        assert_eq!((shut_outs.served.len(), flood(&shut_outs, ROGUE, 601)), (MAX_SERVED, None));
        assert_eq!(flood(&shut_outs, ROGUE, 602), Some(10));
    }
}
