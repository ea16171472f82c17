//! The identities that a refused client can be challenged to take.

use saip_proto::Outcome;

use crate::caller::Caller;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::proof::Proof;
use crate::protocol::Offer;
use crate::protocols::PROTOCOLS;
use crate::settings::Settings;

pub struct Offered<'a> {
    /// The client as it would be once it had answered.
    pub caller: Caller,
    pub(crate) offer: &'a dyn Offer,
}

impl<'a> Offered<'a> {
    /// For a caller that is refused for being anonymous, or whose answer to an earlier challenge is no longer good.
    pub fn to(caller: &Caller, refusal: &Failure, settings: &'a Settings) -> Vec<Self> {
        let may_answer = match (caller.first_protocol(), refusal.outcome) {
            (None, Outcome::Anonymous) => true,
            (Some(protocol), Outcome::NonceReused | Outcome::TimestampInvalid | Outcome::KeyUnknown) => {
                protocol.scheme.is_some()
            }
            _ => false,
        };
        let protocols = PROTOCOLS.iter().filter(|_| may_answer);
        let offers = protocols.flat_map(|protocol| (protocol.offers)(settings).into_iter().map(|it| (*protocol, it)));
        let offered = |(protocol, offer): (_, &'a dyn Offer)| {
            let name = offer.name(settings);
            let identity =
                Identity { aliases: offer.aliases(&name), ..Identity::new(name, Some(protocol), Proof::Confirmed) };
            Self { caller: Caller::new(vec![identity]).with_crawler(caller.crawler().cloned()), offer }
        };
        offers.map(offered).collect()
    }
}
