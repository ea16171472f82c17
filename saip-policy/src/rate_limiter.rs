//! The token buckets of all rates, and the tokens that one request takes from them.

use saip_limits::{Buckets, KeyedHash, Token, common_hash};

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::limit::Limit;

const MAX_INSTANCE_BUCKETS: usize = 1 << 20;
const MAX_ADDRESS_BUCKETS: usize = 1 << 18;

/// The buckets outlive a reload, so that a reload gives nobody new tokens.
pub struct RateLimiter {
    hash: KeyedHash,
    /// By [`Table`].
    tables: [Buckets; 3],
    is_in_fleet: bool,
}

/// Each kind of bucket has a table of its own, so that a flood of one kind cannot crowd out another.
#[derive(Clone, Copy)]
pub enum Table {
    /// One bucket for each rule, which only the operator adds.
    Rules,
    Instances,
    Addresses,
}

/// One token to take.
pub struct Charge<'a> {
    pub table: Table,
    /// It is the same on every node of a fleet, and in every release.
    pub key: &'a [&'a [u8]],
    pub limit: Limit,
    pub rule: DecidingRule,
    /// What a refusal holds against. The time of a [`Scope::ThrottledId`] is the latest that it may give.
    pub scope: Scope,
}

/// A token that has been taken on this node, and has yet to be taken from the fleet's store. A node's own bucket
/// holds only its part of the traffic, so it never refuses what the fleet's would allow.
pub struct Reservation {
    /// The bucket's name on every node.
    pub name: u128,
    pub limit: Limit,
    pub rule: DecidingRule,
    pub scope: Scope,
    table: Table,
    key: u128,
}

/// The tokens that a request has taken so far. They go back unless it is committed.
pub struct Transaction<'a> {
    limiter: &'a RateLimiter,
    now: u64,
    /// Whether the client is exempt from the operator's rates.
    is_unlimited: bool,
    tokens: Vec<Token<'a>>,
    reservations: Vec<Reservation>,
}

impl RateLimiter {
    pub fn new(is_in_fleet: bool) -> Self {
        let tables = [usize::MAX, MAX_INSTANCE_BUCKETS, MAX_ADDRESS_BUCKETS].map(Buckets::new);
        Self { hash: KeyedHash::random(), tables, is_in_fleet }
    }

    pub fn begin(&self, now: u64) -> Transaction<'_> {
        Transaction { limiter: self, now, is_unlimited: false, tokens: Vec::new(), reservations: Vec::new() }
    }

    /// For a token that the fleet has refused.
    pub fn give_back(&self, reservation: &Reservation) {
        self.tables[reservation.table as usize].give_back(reservation.key, reservation.limit.quota());
    }

    pub fn sweep(&self, now: u64) {
        self.tables.iter().for_each(|buckets| buckets.sweep(now));
    }
}

impl Transaction<'_> {
    /// An unlimited one takes no token but a sanction's, which no allow lifts.
    pub fn unlimited_if(mut self, is_unlimited: bool) -> Self {
        self.is_unlimited = is_unlimited;
        self
    }

    pub fn take(&mut self, Charge { table, key: name, limit, rule, scope }: Charge<'_>) -> Result<(), Refusal> {
        if self.is_unlimited && !matches!(rule, DecidingRule::Sanction(_)) {
            return Ok(());
        }
        let key = self.limiter.hash.of(name) ^ limit.mark();
        match self.limiter.tables[table as usize].take(key, limit.quota(), self.now) {
            Ok(token) => self.tokens.push(token),
            Err(refilled) => {
                return Err(Refusal::over_rate(rule, limit.rate, refilled - self.now, scope.ending_by(refilled)));
            }
        }
        if self.limiter.is_in_fleet {
            self.reservations.push(Reservation {
                name: common_hash(name) ^ limit.mark(),
                limit,
                rule,
                scope,
                table,
                key,
            });
        }
        Ok(())
    }

    /// Keeps the tokens, and gives those that the fleet has yet to confirm.
    pub fn commit(mut self) -> Vec<Reservation> {
        self.tokens.clear();
        std::mem::take(&mut self.reservations)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.tokens.drain(..).for_each(Token::give_back);
    }
}
