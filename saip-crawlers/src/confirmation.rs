//! What has come of checking a claim to be a crawler.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Confirmation {
    Confirmed,
    /// The crawler has no check, or one of its checks could not be made.
    Unconfirmed,
    /// Every check that the crawler has says no.
    Impostor,
}

impl Confirmation {
    /// In the order of declaration.
    pub const ALL: [Self; 3] = [Self::Confirmed, Self::Unconfirmed, Self::Impostor];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Confirmed => "confirmed",
            Self::Unconfirmed => "unconfirmed",
            Self::Impostor => "impostor",
        }
    }
}

impl fmt::Display for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
