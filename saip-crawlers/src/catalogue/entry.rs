//! One crawler of the catalogue, and how it is written in `catalogue.toml`.

use serde::Deserialize;

use crate::Purpose;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    /// What an operator types, as in `crawler:GPTBot`. It is unique in any case.
    pub name: String,
    pub operator: String,
    /// The operator's own registered domain. A signature by a key of this domain counts as the crawler's own.
    pub site: String,
    /// `User-Agent` tokens, the main one first. Never empty.
    #[serde(default)]
    pub tokens: Vec<String>,
    /// robots.txt product tokens, the most specific first. Never empty.
    #[serde(default)]
    pub robots: Vec<String>,
    pub purpose: Purpose,
    /// The URLs of published lists, or networks.
    #[serde(default)]
    pub ranges: Vec<String>,
    /// Reverse DNS domains.
    #[serde(default)]
    pub domains: Vec<String>,
    /// The hosts of the Web Bot Auth directories whose signatures are this crawler's, whatever the `User-Agent` is.
    #[serde(default)]
    pub directories: Vec<String>,
    /// Whether a token counts only at the start of the `User-Agent`, because browsers carry it further on.
    #[serde(default)]
    pub leading: bool,
    /// Whether other software adds this token to its own, so that any other crawler in the `User-Agent` wins.
    #[serde(default)]
    pub borrowed: bool,
}

/// Reads a catalogue, and fills in the keys that were left out because they equal the name.
pub(super) fn parse(text: &str) -> Result<Vec<Entry>, toml::de::Error> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        crawler: Vec<Entry>,
    }

    let mut entries = toml::from_str::<File>(text)?.crawler;
    for entry in &mut entries {
        for list in [&mut entry.tokens, &mut entry.robots] {
            if list.is_empty() {
                list.push(entry.name.clone());
            }
        }
    }
    Ok(entries)
}
