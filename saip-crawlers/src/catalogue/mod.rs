//! The built-in catalogue of crawlers, and the matcher that finds them in a `User-Agent`.

mod context;
mod entry;
mod matcher;
mod prefilter;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub use entry::Entry;
pub use matcher::Matcher;

/// Every built-in crawler, in the order of `catalogue.toml`.
pub fn entries() -> &'static [Entry] {
    static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
        entry::parse(include_str!("../../catalogue.toml")).unwrap_or_else(|error| panic!("catalogue.toml: {error}"))
    });
    &ENTRIES
}
