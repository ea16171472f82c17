//! All rules, indexed so that a request's cost does not grow with their number.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use saip_limits::clock::Now;
use saip_proto::{Pattern, Subject};

use super::{Action, Rule};
use crate::namesakes::{self, Namesakes};

/// Each rule is filed under the fields that it names. Readers may run beside the one writer, and see each change to a
/// pattern whole.
#[derive(Default)]
pub struct RuleSet {
    index: DashMap<u64, Vec<Arc<Rule>>, RandomState>,
    /// Bit `n` is set once a rule has been filed by `Filing(n)`.
    filings: AtomicU8,
    namesakes: Namesakes,
}

/// A restriction on an id that could have its keys in a certain DNS record.
pub struct NearRule {
    pub rule: Arc<Rule>,
    /// The id.
    pub subject: Pattern,
    /// There are too many such ids to ask of each where its keys are, so it is taken to have them there.
    pub is_presumed: bool,
}

/// The fields by which a rule is filed, one bit each.
#[derive(Clone, Copy)]
struct Filing(u8);

impl RuleSet {
    pub fn insert(&self, rule: Arc<Rule>) {
        self.namesakes.insert(&rule);
        self.index.entry(self.file(&rule.pattern)).or_insert_with(|| Vec::with_capacity(1)).push(rule);
    }

    /// Changes the rules that have exactly this pattern.
    pub fn edit(&self, pattern: &Pattern, change: impl FnOnce(&mut Vec<Arc<Rule>>)) {
        let key = self.file(pattern);
        let mut filed = self.index.entry(key).or_default();
        let before: Vec<_> = filed.extract_if(.., |rule| rule.pattern == *pattern).collect();
        let mut own = before.clone();
        change(&mut own);
        own.iter().for_each(|rule| self.namesakes.insert(rule));
        let gone = before.iter().filter(|old| !own.iter().any(|rule| Arc::ptr_eq(old, rule)));
        gone.for_each(|rule| self.namesakes.remove(rule));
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
        for filing in (0..8).map(Filing) {
            self.collect(filing, subject, &mut rules, |rule| rule.pattern.matches(subject) && rule.is_in_force(now));
        }
        rules
    }

    /// The restrictions on instances and types that could have their keys at `<label>._saip.<vendor>`.
    pub fn restrictions_near_record(&self, vendor: &str, label: &str, now: Now) -> Vec<NearRule> {
        let near = |rule, subject: Subject<'_>, is_presumed| NearRule {
            rule,
            subject: Pattern::from_fields(subject),
            is_presumed,
        };
        let dashes = label.bytes().enumerate().filter(|(_, byte)| *byte == b'-');
        let splits = dashes.map(|(dash, _)| (&label[..dash], &label[dash + 1..]));
        let mut found = Vec::new();
        for (kind, instance) in splits.chain([("", label)]) {
            let (subject, mut rules) = (Subject { vendor, kind, instance }, Vec::new());
            // A type's rule binds a record only if the label names that type.
            let filings =
                if kind.is_empty() { Filing::INSTANCE..Filing::INSTANCE | Filing::TYPE } else { Filing::TYPE..8 };
            for filing in filings.map(Filing) {
                self.collect(filing, subject, &mut rules, |rule| {
                    let is_restriction = rule.action != Action::Allow && rule.mode.is_enforced();
                    is_restriction && rule.is_in_force(now) && rule.pattern.matches(subject)
                });
            }
            found.extend(rules.into_iter().map(|rule| near(rule, subject, false)));
        }
        // With the whole label as its instance, an id of any type can reach the record.
        for named in [vendor, Pattern::ANY] {
            let rules = self.namesakes.strictest(named, label, now);
            let is_presumed = rules.len() > namesakes::MAX_ASKED;
            found.extend(
                rules.iter().map(|rule| near(rule.clone(), Subject { vendor, ..rule.pattern.fields() }, is_presumed)),
            );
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

    /// Gives the key for a pattern's rules, and has readers look under such keys.
    fn file(&self, pattern: &Pattern) -> u64 {
        let filing = Filing::of(pattern);
        self.filings.fetch_or(1 << filing.0, Ordering::Release);
        self.key(filing, pattern.fields())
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

    fn of(pattern: &Pattern) -> Self {
        let (fields, bit) = (pattern.fields(), |field: &str, bit| if field == Pattern::ANY { 0 } else { bit });
        Self(bit(fields.vendor, Self::VENDOR) | bit(fields.kind, Self::TYPE) | bit(fields.instance, Self::INSTANCE))
    }
}
