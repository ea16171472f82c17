//! Letters of intent (ALOI): what an agent declares, in its record, that it will do.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use crate::paths::Globs;
use crate::{Breach, OriginPath, PathReadings, Rate, RecordError, Violation, binary, fields};

/// The `aloi` and `aloi-*` tags of a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Letter {
    tags: BTreeMap<String, String>,
    hash: [u8; 32],
    scope: Option<Globs>,
    exclusions: Option<Globs>,
    rate: Option<Rate>,
    user_agent: Option<String>,
    expires: Option<u64>,
}

impl Letter {
    pub(crate) fn from_tags(tags: BTreeMap<String, String>) -> Result<Self, RecordError> {
        fn read<T>(
            value: Option<&String>,
            parse: impl Fn(&str) -> Option<T>,
            fault: &'static str,
        ) -> Result<Option<T>, RecordError> {
            value.map(|value| parse(value).ok_or(RecordError::Letter(fault))).transpose()
        }
        let joined = tags.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(";");
        Ok(Self {
            hash: Sha256::digest(joined).into(),
            scope: read(tags.get("aloi-scope"), Globs::parse, "`aloi-scope` may list 64 paths")?,
            exclusions: read(tags.get("aloi-exclude"), Globs::parse_folders, "`aloi-exclude` may list 64 paths")?,
            rate: read(tags.get("aloi-rate"), |text| text.parse().ok(), "`aloi-rate` must be a rate such as 10/sec")?,
            user_agent: tags.get("aloi-ua").cloned(),
            expires: read(tags.get("aloi-expires"), fields::number, "`aloi-expires` must be decimal Unix seconds")?,
            tags,
        })
    }

    /// What each request carries as `aloi-hash`.
    pub fn hash(&self) -> &[u8; 32] {
        &self.hash
    }

    /// The names and values, sorted by name.
    pub fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        self.tags.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The declared rate.
    pub fn rate(&self) -> Option<Rate> {
        self.rate
    }

    /// The `User-Agent` that the agent says it sends.
    pub fn user_agent(&self) -> Option<&str> {
        self.user_agent.as_deref()
    }

    /// The breach, if some origin reads this target as a path that is excluded or, failing that, out of scope.
    pub fn check_path(&self, target: &str) -> Option<Breach> {
        self.check_readings(target, &PathReadings::of(target))
    }

    /// Like [`Self::check_path`], for a target that has been read.
    pub fn check_readings(&self, target: &str, readings: &PathReadings) -> Option<Breach> {
        let breach = |violation, globs: &Globs| {
            let offends = |path: &&[u8]| globs.matches(path) == (violation == Violation::ExclusionBreach);
            let offender =
                readings.all().map_or(Some(target.as_bytes()), |all| all.iter().map(Vec::as_slice).find(offends))?;
            // An agent's own report is matched by the tidy path, so that is named if it offends too.
            let tidy = OriginPath::of(target);
            Some(Breach::new(violation, globs.as_str(), Some(tidy.as_bytes()).filter(offends).unwrap_or(offender)))
        };
        let excluded = self.exclusions.as_ref().and_then(|globs| breach(Violation::ExclusionBreach, globs));
        excluded.or_else(|| breach(Violation::ScopeExceeded, self.scope.as_ref()?))
    }

    /// The breach, if a request with this `User-Agent` is not what was declared.
    pub fn check_user_agent(&self, sent: &[u8]) -> Option<Breach> {
        let declared = self.user_agent().filter(|declared| declared.as_bytes() != sent.trim_ascii())?;
        Some(Breach::new(Violation::UaMismatch, declared, sent))
    }

    /// The breach, if the letter has expired by `now`, in Unix seconds.
    pub fn check_time(&self, now: u64) -> Option<Breach> {
        let expires = self.expires.filter(|expires| *expires < now)?;
        Some(Breach::new(Violation::AloiExpired, expires.to_string(), now.to_string()))
    }
}

impl Breach {
    /// The breach, if a request's `aloi-hash` is not that of the published letter.
    pub fn of_hash(published: Option<&Letter>, sent: Option<&[u8; 32]>) -> Option<Self> {
        let published = published.map(Letter::hash);
        let text = |hash: Option<&[u8; 32]>| hash.map_or("none".into(), |hash| binary::encode(hash));
        (published != sent).then(|| Self::new(Violation::AloiHashMismatch, text(published), text(sent)))
    }
}
