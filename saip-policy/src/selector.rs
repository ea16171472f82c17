//! The subjects that pick requests by something other than a signed identity.

use std::fmt;

use ipnet::IpNet;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use saip_crawlers::Purpose;

const MAX_TEXT_LEN: usize = 200;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Selector {
    /// Only a throttle. Blocks and allows on networks reach the kernel, and are kept apart.
    Network(IpNet),
    Asn(u32),
    /// In lower case.
    UserAgent(Box<str>),
    Purpose(Purpose),
    Crawler(CrawlerName),
}

/// It keeps its spelling, and is compared without its case.
#[derive(Clone, Debug)]
pub struct CrawlerName(pub Box<str>);

/// How specific a selector is. An allow lifts the rules of a lower one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Specificity {
    Address,
    UserAgent,
    Purpose,
    Crawler,
}

impl Selector {
    /// `None` if the text does not begin as a selector does.
    pub fn parse(text: &str) -> Option<Result<Self, String>> {
        let (kind, value) = text.split_once(':').map(|(kind, value)| (kind.to_ascii_lowercase(), value.trim()))?;
        Some(match kind.as_str() {
            "crawler" => plain_text(value, "crawler:GPTBot").map(|name| Self::Crawler(CrawlerName(name.into()))),
            "purpose" => value.parse().map(Self::Purpose),
            "user-agent" | "user_agent" | "useragent" => plain_text(value, "user-agent:python-requests")
                .map(|text| Self::UserAgent(text.to_ascii_lowercase().into())),
            "asn" => {
                let number = value.to_ascii_lowercase().trim_start_matches("as").parse().ok();
                number.map(Self::Asn).ok_or_else(|| format!("{value:?} is not an AS number; write one like asn:64496"))
            }
            _ => return None,
        })
    }

    /// Its one spelling in `state.db` and in the fleet's store. It has no space, so that it is one word of a row's name.
    pub fn stored(&self) -> String {
        utf8_percent_encode(&self.to_string().to_ascii_lowercase(), ESCAPED).to_string()
    }

    pub fn from_stored(text: &str) -> Option<Self> {
        let text = percent_decode_str(text).decode_utf8().ok()?;
        text.parse().map(Self::Network).ok().or_else(|| Self::parse(&text)?.ok())
    }

    /// Whom it picks, in words.
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Network(_) | Self::Asn(_) => "addresses",
            Self::UserAgent(_) => "any User-Agent that holds this text",
            Self::Purpose(_) => "every crawler with this purpose",
            Self::Crawler(_) => "a crawler",
        }
    }

    pub(crate) fn specificity(&self) -> Specificity {
        match self {
            Self::Network(_) | Self::Asn(_) => Specificity::Address,
            Self::UserAgent(_) => Specificity::UserAgent,
            Self::Purpose(_) => Specificity::Purpose,
            Self::Crawler(_) => Specificity::Crawler,
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(network) => network.fmt(f),
            Self::Asn(number) => write!(f, "asn:{number}"),
            Self::UserAgent(text) => write!(f, "user-agent:{text}"),
            Self::Purpose(purpose) => write!(f, "purpose:{purpose}"),
            Self::Crawler(CrawlerName(name)) => write!(f, "crawler:{name}"),
        }
    }
}

impl CrawlerName {
    pub(crate) fn key(&self) -> String {
        self.0.to_ascii_lowercase()
    }
}

impl PartialEq for CrawlerName {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Eq for CrawlerName {}

impl PartialOrd for CrawlerName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for CrawlerName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.key().cmp(&other.key())
    }
}

/// A rule's name goes into answers, headers and logs, so it is kept short and printable.
fn plain_text<'a>(text: &'a str, example: &str) -> Result<&'a str, String> {
    let is_plain = (1..=MAX_TEXT_LEN).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    is_plain
        .then_some(text)
        .ok_or_else(|| format!("write 1 to {MAX_TEXT_LEN} printable ASCII characters after the colon, as in {example}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spellings_of_one_selector_are_stored_as_one() {
        for (typed, stored) in [
            ("Crawler: GPTBot", "crawler:gptbot"),
            ("purpose:AI_Training", "purpose:ai-training"),
            ("User-Agent:Foo Bar/1.0 100%", "user-agent:foo%20bar/1.0%20100%25"),
            ("asn:AS064496", "asn:64496"),
        ] {
            assert_eq!(Selector::parse(typed).unwrap().unwrap().stored(), stored);
        }
    }

    #[test]
    fn a_selector_that_could_pick_nobody_or_everybody_is_an_error() {
        for typed in ["crawler:", "user-agent: ", "user-agent:a\u{1b}b", "purpose:training", "asn:-1", "asn:"] {
            assert!(Selector::parse(typed).unwrap().is_err(), "{typed}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn a_stored_selector_is_one_word_and_reads_as_itself(text in "(crawler|user-agent):[ -~]{0,20}[!-~]") {
            let selector = Selector::parse(&text).unwrap().unwrap();
            prop_assert!(!selector.stored().contains(' '));
            prop_assert_eq!(Selector::from_stored(&selector.stored()), Some(selector));
        }
    }
}
