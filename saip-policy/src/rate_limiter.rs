//! The token buckets of all rates, and the tokens that one request takes from them.

use saip_limits::{Buckets, ClientNetwork, KeyedHash, Lack, Owner, Party, Token, common_hash};
use saip_verify::Failure;

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::limit::Limit;

const MAX_INSTANCE_BUCKETS: usize = 1 << 20;
const MAX_ADDRESS_BUCKETS: usize = 1 << 18;

/// The buckets outlive a reload, so that a reload gives nobody new tokens.
pub struct RateLimiter {
    hash: KeyedHash,
    /// By [`Table::place`].
    tables: [Buckets; 3],
    is_in_fleet: bool,
}

/// Each kind of bucket has a table of its own, so that a flood of one kind cannot crowd out another.
#[derive(Clone, Copy)]
pub enum Table<'a> {
    /// One bucket for each rule, which only the operator adds.
    Rules,
    /// With the vendor whose share the bucket takes.
    Instances(&'a str),
    Addresses(ClientNetwork),
}

/// One token to take.
pub struct Charge<'a> {
    pub table: Table<'a>,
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
    /// Whose share of the store the bucket takes, if this node has just made it.
    pub new_for: Option<Owner>,
    pub is_of_address: bool,
    table: usize,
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
    pub fn give_back(&self, reservation: &Reservation, now: u64) {
        let buckets = &self.tables[reservation.table];
        buckets.give_back(reservation.key, reservation.limit.quota());
        if reservation.new_for.is_some() {
            buckets.remove_if_full(reservation.key, now);
        }
    }

    pub fn sweep(&self, now: u64) {
        self.tables.iter().for_each(|buckets| buckets.sweep(now));
    }
}

impl<'a> Table<'a> {
    fn place(self) -> (usize, Party<'a>) {
        match self {
            Self::Rules => (0, Party::Operator),
            Self::Instances(vendor) => (1, Party::Vendor(vendor)),
            Self::Addresses(client) => (2, Party::Client(client)),
        }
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
        let (quota, (table, party)) = (limit.quota(), table.place());
        let token =
            match self.limiter.tables[table].take(self.limiter.hash.of(name) ^ quota.mark(), party, quota, self.now) {
                Ok(token) => token,
                Err(Lack::Until(refilled)) => {
                    return Err(Refusal::over_rate(rule, limit.rate, refilled - self.now, scope.ending_by(refilled)));
                }
                Err(Lack::Room) => {
                    let cause =
                        Failure::temporary("there is no room to count the rate of another instance of this vendor");
                    return Err(Refusal::by(rule, cause, Scope::Request));
                }
            };
        let is_of_address = matches!(party, Party::Client(_));
        // A bucket that stands in for others is this node's alone.
        if self.limiter.is_in_fleet && !token.is_shared {
            let (name, Token { key, new_for, .. }) = (common_hash(name) ^ quota.mark(), &token);
            let (key, new_for) = (*key, *new_for);
            self.reservations.push(Reservation { name, limit, rule, scope, new_for, is_of_address, table, key });
        }
        self.tokens.push(token);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vendor_that_fills_the_table_with_daily_rates_costs_another_no_request() {
        let limiter = RateLimiter::new(false);
        let take = |vendor: &str, number: usize, limit| {
            let (mut tokens, key) = (limiter.begin(1), [vendor.as_bytes(), &number.to_le_bytes()]);
            let rule = DecidingRule::Path("/".into());
            let charge = Charge { table: Table::Instances(vendor), key: &key, limit, rule, scope: Scope::Request };
            tokens.take(charge).map(|()| tokens.commit()).is_ok()
        };
        let [daily, wide] = ["1/day", "100/s"].map(|text| text.parse::<Limit>().unwrap());
        let held = (0..).take_while(|number| take("greedy.example", *number, daily)).count();
        assert!((MAX_INSTANCE_BUCKETS * 3 / 4..MAX_INSTANCE_BUCKETS).contains(&held), "{held}");
        assert!((0..1000).all(|number| take("modest.example", number, daily) && take("modest.example", number, wide)));
        assert!(!take("greedy.example", 0, daily) && !take("sub.greedy.example", 0, daily));
    }
}
