//! The last step of escalation, for a client that keeps connecting to no purpose. It is banned for a time or, if
//! others share its address, slowed.

#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use saip_limits::clock::SECOND;
use saip_limits::{Bounds, ClientNetwork, Owner, Quota, Shares};

use crate::bystanders::Bystanders;
use crate::new_connections::Enforcer;
use crate::offence::{CallerTag, Offence};

/// An offender that there is no room for is not shut out.
const MAX_OFFENDERS: usize = 1 << 16;
/// By how many a client's useless connections may outnumber its served ones.
const TOLERATED: Quota = Quota { burst: 100, ..Quota::per_second(10) };
/// The new connections of a client that is slowed.
const SLOWED: Quota = Quota::per_second(10);
/// It stays slowed while more than this many of them are useless.
const TOLERATED_WHILE_SLOWED: Quota = Quota::per_second(5);
const FIRST: u64 = 10 * SECOND;
const LONGEST: u64 = 600 * SECOND;
/// For how long a past ban doubles the next.
const LATELY: u64 = 600 * SECOND;

pub struct ShutOuts {
    bystanders: Bystanders,
    offenders: DashMap<ClientNetwork, Offender, RandomState>,
    shares: Mutex<Shares>,
    bans: AtomicU64,
    slowdowns: AtomicU64,
}

/// What holds against a client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order {
    pub until: u64,
    /// How fast it may connect meanwhile. `None` is a ban.
    pub quota: Option<Quota>,
    /// The bucket for that.
    pub paid_until: u64,
}

#[derive(Default)]
struct Offender {
    /// The bucket for its useless connections.
    paid_until: u64,
    /// Its latest.
    order: Order,
    /// The length of its latest ban.
    length: u64,
    /// What brought the order about.
    offence: Option<Offence>,
    is_published: bool,
}

impl Default for ShutOuts {
    fn default() -> Self {
        let (bystanders, offenders, bans, slowdowns) = Default::default();
        Self { bystanders, offenders, shares: Shares::new(Bounds::of(MAX_OFFENDERS)).into(), bans, slowdowns }
    }
}

impl ShutOuts {
    /// Whether a new connection may stay. If the client is slowed and has no token, it calls `publish`.
    pub fn admit(&self, client: ClientNetwork, enforcer: Enforcer, now: u64, publish: impl FnOnce(Order)) -> bool {
        let Some(mut offender) = self.offenders.get_mut(&client).filter(|it| now < it.order.until) else { return true };
        let Some(quota) = offender.order.quota else { return false };
        enforcer.allow_for(quota).take(&mut offender.order.paid_until, now).map_err(|_| publish(offender.order)).is_ok()
    }

    /// The orders that hold.
    pub fn current(&self, now: u64) -> Vec<(ClientNetwork, Order, Offence)> {
        let holding = self.offenders.iter().filter(|entry| now < entry.order.until);
        holding.filter_map(|entry| Some((*entry.key(), entry.order, entry.offence.clone()?))).collect()
    }

    /// How many bans there have been.
    pub fn bans(&self) -> u64 {
        self.bans.load(Relaxed)
    }

    /// How often a client has been slowed.
    pub fn slowdowns(&self) -> u64 {
        self.slowdowns.load(Relaxed)
    }

    /// Notes that a caller was served. If that makes it a bystander to a ban, the client is only slowed from now on.
    pub fn note_served(&self, client: ClientNetwork, caller: CallerTag, now: u64, publish: impl FnOnce(Order)) {
        self.bystanders.note_served(client, caller, now);
        if let Some(mut offender) = self.offenders.get_mut(&client)
            && (now < offender.order.until && offender.order.quota.is_none())
            && offender.offence.as_ref().is_some_and(|offence| caller.is_other_than(offence.caller))
        {
            offender.order = self.slow(now);
            publish(offender.order);
        }
    }

    /// Counts a connection that has been of use. A busy NAT has many that browsers open and never need.
    pub fn credit(&self, client: ClientNetwork, now: u64) {
        if let Some(mut offender) = self.offenders.get_mut(&client) {
            let quota = if now < offender.order.until { TOLERATED_WHILE_SLOWED } else { TOLERATED };
            offender.paid_until = offender.paid_until.saturating_sub(quota.interval);
        }
    }

    /// Counts a useless connection. It calls `publish` with any change, and gives the order if that is new.
    pub fn strike(
        &self,
        client: ClientNetwork,
        offence: Offence,
        now: u64,
        publish: impl FnOnce(Order),
    ) -> Option<Order> {
        let make_room = || self.shares.lock().take(Owner::client(client)).map(|()| Offender::default());
        let mut offender = self.offenders.entry(client).or_try_insert_with(make_room).ok()?;
        if now < offender.order.until {
            offender.prolong(now, publish);
            return None;
        }
        TOLERATED.take(&mut offender.paid_until, now).err()?;
        // A caller that another thread serves after this look then finds the ban.
        let (order, length) = if self.bystanders.are_at(client, offence.caller, now) {
            (self.slow(now), 0)
        } else {
            let is_repeat = now < offender.order.until + LATELY;
            let length = if is_repeat { (2 * offender.length).clamp(FIRST, LONGEST) } else { FIRST };
            self.bans.fetch_add(1, Relaxed);
            (Order { until: now + length, ..Order::default() }, length)
        };
        *offender = Offender { paid_until: 0, order, length, offence: Some(offence), is_published: true };
        publish(order);
        Some(order)
    }

    /// Counts a connection whose refusals were all answered. That can keep a client slowed, and starts nothing.
    pub fn note_refused(&self, client: ClientNetwork, now: u64, publish: impl FnOnce(Order)) {
        if let Some(mut offender) = self.offenders.get_mut(&client).filter(|it| now < it.order.until) {
            offender.prolong(now, publish);
        }
    }

    /// Ends the orders that `picks`, and gives their number.
    pub fn lift(
        &self,
        picks: impl Fn(ClientNetwork, &Offence) -> bool,
        now: u64,
        withdraw: impl Fn(ClientNetwork),
    ) -> usize {
        let mut count = 0;
        for mut entry in self.offenders.iter_mut() {
            let (client, offender) = entry.pair_mut();
            if offender.offence.as_ref().is_some_and(|offence| picks(*client, offence)) && offender.end(now) {
                withdraw(*client);
                count += 1;
            }
        }
        count
    }

    /// Forgets what no longer matters.
    pub fn sweep(&self, now: u64, withdraw: impl Fn(ClientNetwork)) {
        self.bystanders.sweep(now);
        self.offenders.retain(|client, offender| {
            let until = offender.order.until;
            if until <= now && offender.end(now) {
                withdraw(*client);
            }
            let matters = now < offender.paid_until.max(if offender.length == 0 { until } else { until + LATELY });
            if !matters {
                self.shares.lock().remove(Owner::client(*client), 1);
            }
            matters
        });
    }

    fn slow(&self, now: u64) -> Order {
        self.slowdowns.fetch_add(1, Relaxed);
        Order { until: now + FIRST, quota: Some(SLOWED), paid_until: 0 }
    }
}

impl Offender {
    fn prolong(&mut self, now: u64, publish: impl FnOnce(Order)) {
        if self.order.quota.is_some()
            && TOLERATED_WHILE_SLOWED.take(&mut self.paid_until, now).is_err()
            && self.order.until < now + FIRST / 2
        {
            self.order.until = now + FIRST;
            publish(self.order);
        }
    }

    /// Says whether the kernel has to be told.
    fn end(&mut self, now: u64) -> bool {
        self.order.until = self.order.until.min(now);
        std::mem::take(&mut self.is_published)
    }
}
