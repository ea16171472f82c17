//! What the checks of an address say.

use saip_crawlers::Confirmation;

/// What one check says, or several together. Of two, the later one here prevails.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    /// There is no such check.
    NoCheck,
    False,
    /// The check cannot be made, for this reason.
    Unknown(String),
    True,
}

impl Finding {
    pub fn confirmation(&self) -> Confirmation {
        match self {
            Self::True => Confirmation::Confirmed,
            Self::False => Confirmation::Impostor,
            Self::NoCheck | Self::Unknown(_) => Confirmation::Unconfirmed,
        }
    }
}
