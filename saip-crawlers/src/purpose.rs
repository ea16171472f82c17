//! Why a crawler visits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    Search,
    AiTraining,
    AiSearch,
    /// It fetches a page because a person has asked an assistant about it.
    AiUser,
    Preview,
    Feed,
    Seo,
    Advertising,
    Monitor,
    Archive,
    #[default]
    Other,
}

impl Purpose {
    /// In the order of declaration.
    pub const ALL: [Self; 11] = [
        Self::Search,
        Self::AiTraining,
        Self::AiSearch,
        Self::AiUser,
        Self::Preview,
        Self::Feed,
        Self::Seo,
        Self::Advertising,
        Self::Monitor,
        Self::Archive,
        Self::Other,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Search => "search",
            Self::AiTraining => "ai-training",
            Self::AiSearch => "ai-search",
            Self::AiUser => "ai-user",
            Self::Preview => "preview",
            Self::Feed => "feed",
            Self::Seo => "seo",
            Self::Advertising => "advertising",
            Self::Monitor => "monitor",
            Self::Archive => "archive",
            Self::Other => "other",
        }
    }

    /// Whether it finds its own pages. The others fetch a URL that a person has chosen, so the `*` group of a
    /// robots.txt is not meant for them.
    pub fn crawls(self) -> bool {
        !matches!(self, Self::Monitor | Self::Preview | Self::Feed | Self::AiUser)
    }
}

impl FromStr for Purpose {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let spelled = text.trim().to_ascii_lowercase().replace(['_', ' '], "-");
        Self::ALL
            .into_iter()
            .find(|purpose| purpose.as_str() == spelled)
            .ok_or_else(|| format!("{text:?} is not a purpose; it can be {}", Self::ALL.map(Self::as_str).join(", ")))
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
