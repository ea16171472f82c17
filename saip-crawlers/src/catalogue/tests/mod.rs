mod browsers;
mod data;
mod naive;
mod naming;
mod own;

use std::sync::LazyLock;

use super::{Entry, Matcher, entries};

const CHROME: &str = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/";

fn built_in() -> Vec<&'static Entry> {
    entries().iter().collect()
}

/// What the whole catalogue calls a `User-Agent`.
fn name_of(user_agent: impl AsRef<[u8]>) -> Option<&'static str> {
    static MATCHER: LazyLock<Matcher> = LazyLock::new(|| Matcher::new(&[], &built_in()));
    MATCHER.find(user_agent.as_ref()).map(|index| entries()[index].name.as_str())
}

fn entry(name: &str) -> &'static Entry {
    entries().iter().find(|entry| entry.name == name).unwrap_or_else(|| panic!("{name} is not in the catalogue"))
}
