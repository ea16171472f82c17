//! The tokens that one request takes.

use std::cell::RefCell;
use std::net::IpAddr;

use saip_limits::{Buckets, ClientNetwork, Token, common_hash};
use saip_proto::Class;

use super::{ClassLimit, Classes, Denial, Limit, Policy};

/// Who takes tokens, and when.
#[derive(Clone, Copy)]
pub struct Payer<'a> {
    pub client: IpAddr,
    pub now: u64,
    pub till: Option<&'a Till>,
}

/// In a fleet, the tokens that have been taken here and have yet to be taken from the store. A node's own bucket
/// holds only its part of the traffic, so it never refuses what the fleet's would allow.
#[derive(Default)]
pub struct Till(RefCell<Vec<Receipt>>);

pub struct Receipt {
    /// The bucket's name on every node.
    pub name: u128,
    pub limit: Limit,
    pub binds_id: bool,
    pub(super) key: u128,
}

/// The tokens that have been taken so far. They go back if the request is refused.
pub(super) struct Purse<'a> {
    policy: &'a Policy,
    payer: Payer<'a>,
    tokens: Vec<Token<'a>>,
}

impl From<(IpAddr, u64)> for Payer<'_> {
    fn from((client, now): (IpAddr, u64)) -> Self {
        Self { client, now, till: None }
    }
}

impl Till {
    pub fn take(&self) -> Vec<Receipt> {
        self.0.take()
    }
}

impl<'a> Purse<'a> {
    pub fn new(policy: &'a Policy, payer: Payer<'a>) -> Self {
        Self { policy, payer, tokens: Vec::new() }
    }

    pub fn client(&self) -> ClientNetwork {
        ClientNetwork::of(self.payer.client)
    }

    pub fn take(&mut self, buckets: &'a Buckets, limit: Limit, name: &[&[u8]], binds_id: bool) -> Result<(), Denial> {
        let key = self.policy.key(name, limit);
        let token = buckets.take(key, limit.quota(), self.payer.now);
        let token = token.map_err(|until| self.refund(Denial::Rate { rate: limit.rate, until, binds_id }))?;
        self.tokens.push(token);
        if let Some(till) = self.payer.till {
            till.0.borrow_mut().push(Receipt { name: common_hash(name) ^ limit.mark(), limit, binds_id, key });
        }
        Ok(())
    }

    pub fn take_for_address(&mut self, class: Class, classes: &Classes) -> Result<(), Denial> {
        let limits: &[_] = match class {
            // Class 1 is never treated better than Class 0, so it must fit in both.
            Class::Unverified => &[(class, classes.unverified), (Class::Anonymous, classes.anonymous)],
            Class::Anonymous => &[(class, classes.anonymous)],
            Class::Partial | Class::Verified => &[(class, classes.partial)],
        };
        limits.iter().try_for_each(|&(class, limit)| match limit {
            ClassLimit::Unlimited => Ok(()),
            ClassLimit::Reject => Err(self.refund(Denial::Class)),
            ClassLimit::Rate(rate) => {
                self.take(&self.policy.addresses, Limit::of(rate), &[&[class.number()], &self.client().0], false)
            }
        })
    }

    pub fn refund(&mut self, denial: Denial) -> Denial {
        if let Some(till) = self.payer.till {
            let mut receipts = till.0.borrow_mut();
            let kept = receipts.len() - self.tokens.len();
            receipts.truncate(kept);
        }
        self.tokens.drain(..).for_each(Token::give_back);
        denial
    }
}
