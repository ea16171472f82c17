//! One thread's access to the fleet's store.

use std::rc::Rc;
use std::sync::Arc;

use saip_limits::Ledger;
use saip_policy::Reservation;
use saip_verify::Failure;

use super::board::Board;
use super::certificates::Certificates;
use super::connect::FleetConfig;
use super::guard::Guards;
use super::health::Health;
use super::leads::Lead;
use super::link::Link;
use super::members::Member;
use super::nonces::Nonces;
use super::room::{NO_ROOM, Room};
use super::sequences::Sequences;
use super::table::Table;
use super::tokens::{Shortage, TokenBuckets};

/// A connection, and each kind of state that is kept behind it.
pub struct FleetStore {
    pub link: Rc<Link>,
    pub guards: Rc<Guards>,
    pub room: Rc<Room>,
    pub(super) nonces: Nonces,
    tokens: TokenBuckets,
    pub sequences: Sequences,
    /// Live rules and scores.
    pub table: Table,
    pub leads: Board<Lead>,
    pub members: Board<Member>,
    pub certificates: Certificates,
}

impl FleetStore {
    /// Starts the task that keeps it connected, on this thread. The ledgers are this node's copies of the boards.
    pub fn start(
        config: Arc<FleetConfig>,
        health: Arc<Health>,
        leads: Arc<Ledger<Lead>>,
        members: Arc<Ledger<Member>>,
    ) -> Rc<Self> {
        let (room, link) = (Rc::new(Room::new(health.clone())), Link::start(config, health));
        let guards = Guards::new(link.clone());
        Rc::new(Self {
            nonces: Nonces::new(link.clone(), guards.clone()),
            tokens: TokenBuckets::new(link.clone(), room.clone()),
            sequences: Sequences::new(link.clone(), guards.clone()),
            table: Table::new(link.clone(), "table"),
            leads: Board::new(link.clone(), leads),
            members: Board::new(link.clone(), members),
            certificates: Certificates(link.clone()),
            room,
            guards,
            link,
        })
    }

    /// Takes the tokens that this node has granted, all or none. Gives the one that is lacking.
    pub async fn take_tokens<'a>(&self, granted: &'a mut Vec<Reservation>) -> Result<Option<Shortage<'a>>, Failure> {
        if !self.tokens.make_room(granted) {
            return self.link.or_local(Err(NO_ROOM));
        }
        self.link.or_local(self.tokens.take(granted).await).map(Option::flatten)
    }
}
