//! All rules, indexed so that a request's cost does not grow with their number.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use saip_limits::clock::Now;
use saip_proto::{Pattern, Subject};

use super::{Action, Rank, Rule};

/// Each rule is filed under its vendor and its most specific other field. Readers may run beside
/// the one writer, and see each change to a pattern whole.
#[derive(Default)]
pub struct RuleSet {
    index: DashMap<u64, Vec<Arc<Rule>>, RandomState>,
    /// Bit `n` is set once a rule has been filed by `Filing(n)`.
    filings: AtomicU8,
}

/// The fields by which a rule is filed, one bit each.
#[derive(Clone, Copy)]
struct Filing(u8);

impl RuleSet {
    pub fn insert(&self, rule: Arc<Rule>) {
        self.edit(&rule.pattern.clone(), |rules| rules.push(rule));
    }

    /// Changes the rules that have exactly this pattern.
    pub fn edit(&self, pattern: &Pattern, change: impl FnOnce(&mut Vec<Arc<Rule>>)) {
        let filing = Filing::of(pattern);
        self.filings.fetch_or(1 << filing.0, Ordering::Release);
        let key = self.key(filing, pattern.fields());
        let mut filed = self.index.entry(key).or_default();
        let mut own = filed.extract_if(.., |rule| rule.pattern == *pattern).collect();
        change(&mut own);
        filed.extend(own);
        filed.shrink_to_fit();
        drop(filed);
        self.index.remove_if(&key, |_, filed| filed.is_empty());
    }

    /// The rules that have exactly this pattern.
    pub fn on(&self, pattern: &Pattern) -> Vec<Arc<Rule>> {
        let mut rules = Vec::new();
        self.collect(Filing::of(pattern), pattern.fields(), &mut rules, |rule| rule.pattern == *pattern);
        rules
    }

    pub fn all(&self) -> Vec<Arc<Rule>> {
        self.index.iter().flat_map(|filed| filed.value().clone()).collect()
    }

    /// The rules in force that match a subject, those that are only observed too.
    pub fn matching(&self, subject: Subject<'_>, now: Now) -> Vec<Arc<Rule>> {
        let mut rules = Vec::new();
        for filing in (0..6).map(Filing) {
            self.collect(filing, subject, &mut rules, |rule| rule.pattern.matches(subject) && rule.is_in_force(now));
        }
        rules
    }

    /// The restrictions on instances and types that could have their keys at `<label>._saip.<vendor>`,
    /// each with the subject that would.
    pub fn restrictions_near_record(&self, vendor: &str, label: &str, now: Now) -> Vec<(Arc<Rule>, Pattern)> {
        let dashes = label.bytes().enumerate().filter(|(_, byte)| *byte == b'-');
        let splits = dashes.map(|(dash, _)| (Some(&label[..dash]), &label[dash + 1..]));
        let mut found = Vec::new();
        for (kind, instance) in splits.chain([(None, label)]) {
            let mut rules = Vec::new();
            // A type of `*` can be the one that the label needs. With the bare label, any type will do.
            let reaching = |rule: &Rule| {
                let named = Some(rule.pattern.fields().kind).filter(|named| *named != Pattern::ANY);
                Pattern::from_fields(Subject { vendor, kind: kind.or(named).unwrap_or(""), instance })
            };
            // A type's rule binds a record only if the label names that type.
            let filings =
                [Filing::INSTANCE, Filing::INSTANCE | Filing::VENDOR, Filing::TYPE, Filing::TYPE | Filing::VENDOR];
            for filing in filings.into_iter().take(if kind.is_some() { 4 } else { 2 }).map(Filing) {
                self.collect(filing, Subject { vendor, kind: kind.unwrap_or(""), instance }, &mut rules, |rule| {
                    rule.action != Action::Allow
                        && rule.mode.is_enforced()
                        && rule.is_in_force(now)
                        && rule.pattern.matches(reaching(rule).fields())
                });
            }
            found.extend(rules.into_iter().map(|rule| {
                let subject = reaching(&rule);
                (rule, subject)
            }));
        }
        found
    }

    fn collect(&self, filing: Filing, fields: Subject<'_>, into: &mut Vec<Arc<Rule>>, wanted: impl Fn(&Rule) -> bool) {
        if self.filings.load(Ordering::Acquire) & (1 << filing.0) != 0
            && let Some(filed) = self.index.get(&self.key(filing, fields))
        {
            into.extend(filed.iter().filter(|rule| wanted(rule)).cloned());
        }
    }

    fn key(&self, filing: Filing, fields: Subject<'_>) -> u64 {
        let named = |field, bit| (filing.0 & bit != 0).then_some(field);
        let fields = [
            named(fields.vendor, Filing::VENDOR),
            named(fields.kind, Filing::TYPE),
            named(fields.instance, Filing::INSTANCE),
        ];
        self.index.hasher().hash_one(fields)
    }
}

impl Filing {
    const VENDOR: u8 = 1;
    const TYPE: u8 = 2;
    const INSTANCE: u8 = 4;

    /// A rule on an instance is filed without its type, so that a record's label leads to it.
    fn of(pattern: &Pattern) -> Self {
        let vendor = if pattern.fields().vendor == Pattern::ANY { 0 } else { Self::VENDOR };
        Self(match Rank::of(pattern) {
            Rank::Instance => vendor | Self::INSTANCE,
            Rank::Type => vendor | Self::TYPE,
            Rank::Vendor | Rank::Everyone => vendor,
        })
    }
}
