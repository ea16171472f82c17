//! An agent's points for breaking its letter of intent, and the sanction that they earn.

use std::hash::Hasher;

use saip_proto::{Breach, OriginPath, Penalty, Violation};
use serde::{Deserialize, Serialize};

const DAY: u64 = 86_400;
const _: () = assert!(saip_verify::internal::MAX_REPORT_AGE < DAY, "a report must not outlast its point");
/// A violation that is not about a path earns at most one point in this many seconds.
const MINUTE: u64 = 60;
/// A report and a finding are of the same breach if their times are no further apart than clocks may be.
const SKEW: u64 = 300;
/// Only an agent that reports its own breaches can have more than eleven.
const MAX_POINTS: usize = 64;
const STEPS: [Penalty; 6] =
    [Penalty::None, Penalty::Warn, Penalty::Throttle, Penalty::Downgrade, Penalty::Block, Penalty::Revoke];

/// Times are in Unix seconds. This is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Score {
    /// The vendor, type and instance under which it last scored.
    pub subject: [String; 3],
    /// The oldest first.
    points: Vec<Point>,
    /// When it last gained or lost a point.
    clean_since: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Point {
    violation: String,
    /// A hash of the path, for the violations that are about one.
    path: Option<u64>,
    /// When the server saw the breach.
    found: Option<u64>,
    /// When the agent says that it happened.
    reported: Option<u64>,
}

impl Score {
    pub fn points(&self) -> usize {
        self.points.len()
    }

    pub fn reported_points(&self) -> usize {
        self.points.iter().filter(|point| point.reported.is_some()).count()
    }

    /// The hardest that any point has earned. One that the agent has reported earns a step less.
    pub fn penalty(&self) -> Penalty {
        let earned = |(count, point): (usize, &Point)| {
            let step = [1, 2, 4, 6, 11].iter().filter(|first| count >= **first).count();
            STEPS[step - usize::from(point.reported.is_some())]
        };
        (1..).zip(&self.points).map(earned).max().unwrap_or_default()
    }

    /// When it will next lose a point. A revocation does not decay.
    pub fn next_decay(&self) -> Option<u64> {
        (!self.points.is_empty() && self.penalty() != Penalty::Revoke).then_some(self.clean_since + DAY)
    }

    /// Takes off a point for each clean day.
    pub fn decay(&mut self, now: u64) {
        while let Some(due) = self.next_decay().filter(|due| *due <= now) {
            self.points.remove(0);
            self.clean_since = due;
        }
    }

    /// Notes a breach that the server has seen.
    pub fn find(&mut self, breach: &Breach, now: u64) {
        let new = Point { found: Some(now), ..Point::of(breach, breach.attempted()) };
        let is_admitted = |point: &&mut Point| point.found.is_none() && point.is_like(&new, SKEW);
        if let Some(point) = self.points.iter_mut().find(is_admitted) {
            point.found = new.found;
        } else if self.penalty() != Penalty::Revoke {
            self.add(new, now);
        }
    }

    /// Notes a breach that the agent says it made at `ts`.
    pub fn report(&mut self, breach: &Breach, ts: u64, now: u64) {
        // Agents give the target as they sent it, or the path that a `SAIP-Violation` has named.
        let target = String::from_utf8_lossy(breach.attempted());
        let new = Point { reported: Some(ts), ..Point::of(breach, OriginPath::of(&target).as_bytes()) };
        let is_repeat = |point: &Point| point.reported == new.reported && point.is_like(&new, SKEW);
        if self.points.len() >= MAX_POINTS || self.points.iter().any(is_repeat) {
            return;
        }
        match self.points.iter_mut().rfind(|point| point.reported.is_none() && point.is_like(&new, SKEW)) {
            Some(point) => point.reported = new.reported,
            None => self.add(new, now),
        }
    }

    fn add(&mut self, new: Point, now: u64) {
        if new.path.is_some() || !self.points.iter().any(|point| point.is_like(&new, MINUTE - 1)) {
            self.points.push(new);
            self.clean_since = now;
        }
    }
}

impl Point {
    fn of(breach: &Breach, path: &[u8]) -> Self {
        let is_about_path = matches!(breach.violation(), Violation::ScopeExceeded | Violation::ExclusionBreach);
        let mut hasher = siphasher::sip::SipHasher13::new();
        hasher.write(path);
        let path = is_about_path.then(|| hasher.finish());
        Self { violation: breach.violation().as_str().into(), path, found: None, reported: None }
    }

    fn is_like(&self, other: &Self, seconds_apart: u64) -> bool {
        let time = |point: &Self| point.found.or(point.reported).unwrap_or_default();
        (&self.violation, self.path) == (&other.violation, other.path)
            && time(self).abs_diff(time(other)) <= seconds_apart
    }
}

#[cfg(test)]
mod tests {
    use Penalty::{Block, Downgrade, Revoke, Throttle, Warn};

    use super::*;

    const NOW: u64 = 1_744_200_000;

    fn outside(path: impl std::fmt::Display) -> Breach {
        Breach::new(Violation::ScopeExceeded, "/public/*", format!("/{path}"))
    }

    fn found(count: usize) -> Score {
        let mut score = Score::default();
        (0..count).for_each(|number| score.find(&outside(number), NOW));
        score
    }

    #[test]
    fn points_earn_the_drafts_sanctions_and_reported_ones_a_step_less() {
        let mut admitted = Score::default();
        let steps = [
            (1..=1, Warn, Penalty::None),
            (2..=3, Throttle, Warn),
            (4..=5, Downgrade, Throttle),
            (6..=10, Block, Downgrade),
            (11..=100, Revoke, Block),
        ];
        for (counts, detected, reported) in steps {
            for count in counts {
                admitted.report(&outside(count), NOW, NOW);
                assert_eq!((found(count).penalty(), admitted.penalty()), (detected, reported), "{count}");
            }
        }
        assert_eq!((found(100).points(), admitted.points()), (11, MAX_POINTS));
    }

    #[test]
    fn a_report_counts_once_and_in_place_of_the_finding_whichever_comes_first() {
        let mut score = found(1);
        (0..3).for_each(|_| score.report(&outside("x/../%30?query"), NOW + 2, NOW + 3));
        assert_eq!((score.points(), score.penalty()), (1, Penalty::None));

        score.report(&outside("next"), NOW + 5, NOW + 5);
        score.find(&outside("next"), NOW + 6);
        assert_eq!((score.points(), score.penalty()), (2, Warn));
        score.find(&outside("next"), NOW + 7);
        assert_eq!((score.points(), score.penalty()), (3, Throttle));
    }

    #[test]
    fn a_report_of_something_else_eases_nothing() {
        let mut score = found(3);
        score.report(&outside("other"), NOW, NOW);
        score.report(&outside(0), NOW + SKEW + 1, NOW + SKEW + 1);
        assert_eq!((score.points(), score.reported_points(), score.penalty()), (5, 2, Throttle));
    }

    #[test]
    fn a_violation_that_is_not_about_a_path_earns_a_point_a_minute() {
        let mut score = Score::default();
        for second in 0..=120 {
            score.find(&Breach::new(Violation::RateExceeded, "1/s", second.to_string()), NOW + second);
        }
        score.find(&Breach::new(Violation::UaMismatch, "a", "b"), NOW + 120);
        assert_eq!(score.points(), 4);
    }

    #[test]
    fn each_clean_day_takes_off_a_point_but_no_revocation() {
        let after = |mut score: Score, seconds| {
            score.decay(NOW + seconds);
            score.points()
        };
        assert_eq!([DAY - 1, DAY, 5 * DAY, 99 * DAY].map(|seconds| after(found(6), seconds)), [6, 5, 1, 0]);
        assert_eq!(after(found(11), 99 * DAY), 11);

        let mut relapsed = found(1);
        relapsed.find(&outside("again"), NOW + DAY - 1);
        assert_eq!(after(relapsed, 2 * DAY - 2), 2);
    }
}
