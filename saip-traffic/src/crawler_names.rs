//! Numbers for crawlers, so that a history keeps each name once and not in each of its steps.

use foldhash::HashMap;
use saip_crawlers::Purpose;

/// Further crawlers count only in the totals. The catalogue and a configuration have some hundreds.
pub const MAX_CRAWLERS: usize = 2_000;

/// A longer name is cut, and gets no command.
pub const MAX_CRAWLER_NAME: usize = 128;

/// It takes at most 450 KiB.
#[derive(Clone, Debug, Default)]
pub struct CrawlerNames(HashMap<Box<str>, Known>);

#[derive(Clone, Copy, Debug)]
struct Known {
    index: usize,
    purpose: Purpose,
}

#[derive(Clone, Copy, Debug)]
pub struct CrawlerName<'a> {
    pub index: usize,
    pub name: &'a str,
    pub purpose: Purpose,
}

impl CrawlerNames {
    /// The crawler's number, unless it is new and there is no room. A reload can change its purpose.
    pub fn index(&mut self, name: &str, purpose: Purpose) -> Option<usize> {
        let name = cut(name, MAX_CRAWLER_NAME);
        if let Some(known) = self.0.get_mut(name) {
            known.purpose = purpose;
            return Some(known.index);
        }
        let index = self.0.len();
        if index == MAX_CRAWLERS {
            return None;
        }
        self.0.insert(name.into(), Known { index, purpose });
        Some(index)
    }

    pub fn iter(&self) -> impl Iterator<Item = CrawlerName<'_>> {
        self.0.iter().map(|(name, &Known { index, purpose })| CrawlerName { index, name, purpose })
    }
}

/// The row of the crawler with this number. The rows grow no further than they must, to keep the bound on memory.
pub fn row<T: Clone + Default>(rows: &mut Vec<T>, index: usize) -> &mut T {
    if index >= rows.len() {
        rows.reserve_exact((index + 1).next_multiple_of(16) - rows.len());
        rows.resize(index + 1, T::default());
    }
    &mut rows[index]
}

/// Keeps one character past the limit, so that a name that was cut can be told from a whole one by its length.
pub fn cut(name: &str, limit: usize) -> &str {
    &name[..name.ceil_char_boundary(limit + 1)]
}
