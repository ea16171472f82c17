//! What is known of one published list, and when it is due to be fetched. Times are in Unix seconds.

use saip_crawlers::ranges::RangeList;
use serde::{Deserialize, Serialize};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The pause after a first fetch has failed. It doubles with each failure, up to an hour.
const FIRST_PAUSE: u64 = 5;

#[derive(Default)]
pub struct ListState {
    /// The last good list, with the time at which it was fetched.
    pub good: Option<(RangeList, u64)>,
    tried_at: Option<u64>,
    /// Why the last fetch has failed, and how many have in a row.
    pub failure: Option<(String, u32)>,
}

/// This is part of the format of `saip-edge crawlers --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListStatus {
    pub url: String,
    /// How many networks the list in use has.
    pub networks: usize,
    /// When that was fetched. Null if it never was.
    pub fetched: Option<u64>,
    /// Why the last fetch has failed, if it has.
    pub error: Option<String>,
}

impl ListState {
    pub fn stored(list: RangeList, fetched_at: u64) -> Self {
        Self { good: Some((list, fetched_at)), tried_at: Some(fetched_at), failure: None }
    }

    /// `is_doubted` says whether an address that the list lacks has claimed to be in it.
    pub fn is_due(&self, is_doubted: bool, now: u64) -> bool {
        // A time in the future counts too, since a clock that was wrong must not hold fetches back for ever.
        let is_past = |then: u64, period| now.abs_diff(then) >= period;
        let Some(tried_at) = self.tried_at else { return true };
        match &self.good {
            Some((_, fetched_at)) => is_past(tried_at, HOUR) && (is_doubted || is_past(*fetched_at, DAY)),
            None => {
                let failures = self.failure.as_ref().map_or(1, |(_, count)| *count);
                is_past(tried_at, (FIRST_PAUSE << (failures - 1).min(16)).min(HOUR))
            }
        }
    }

    /// A failure leaves the last good list in use.
    pub fn after_fetch(&mut self, fetched: Result<RangeList, String>, now: u64) {
        self.tried_at = Some(now);
        match fetched {
            Ok(list) => (self.good, self.failure) = (Some((list, now)), None),
            Err(cause) => self.failure = Some((cause, self.failure.as_ref().map_or(0, |(_, count)| *count) + 1)),
        }
    }

    pub fn status(&self, url: &str) -> ListStatus {
        ListStatus {
            url: url.into(),
            networks: self.good.as_ref().map_or(0, |(list, _)| list.len()),
            fetched: self.good.as_ref().map(|(_, fetched_at)| *fetched_at),
            error: self.failure.as_ref().map(|(cause, _)| cause.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    /// The seconds after `START` at which a list is fetched in two days, if it is asked every second.
    fn fetches(mut state: ListState, is_doubted: bool, result: Result<RangeList, String>) -> Vec<u64> {
        let mut is_fetched = |now| state.is_due(is_doubted, now).then(|| state.after_fetch(result.clone(), now));
        (0..=2 * DAY).filter(|second| is_fetched(START + second).is_some()).collect()
    }

    #[test]
    fn a_list_is_fetched_at_once_and_then_daily() {
        assert_eq!(fetches(ListState::default(), false, Ok(RangeList::default())), [0, DAY, 2 * DAY]);
    }

    #[test]
    fn addresses_outside_a_list_have_it_fetched_hourly() {
        let hours = Vec::from_iter((0..=48).map(|hour| hour * HOUR));
        assert_eq!(fetches(ListState::default(), true, Ok(RangeList::default())), hours);
    }

    #[test]
    fn a_stale_list_stays_in_use_and_is_tried_hourly() {
        let stored = || ListState::stored(RangeList::of(["192.0.2.0/24".parse().unwrap()]), START);
        assert_eq!(fetches(stored(), false, Err("down".into()))[..3], [DAY, DAY + HOUR, DAY + 2 * HOUR]);
        let mut state = stored();
        state.after_fetch(Err("down".into()), START + 400 * DAY);
        let ListStatus { networks, fetched, error, .. } = state.status("");
        assert_eq!((networks, fetched, error), (1, Some(START), Some("down".into())));
    }

    #[test]
    fn a_list_that_has_never_come_is_tried_ever_more_rarely() {
        let times = fetches(ListState::default(), true, Err("down".into()));
        assert_eq!(times[..5], [0, 5, 15, 35, 75]);
        assert_eq!(times[20] - times[19], HOUR);
    }

    #[test]
    fn a_list_that_is_dated_in_the_future_is_due() {
        assert!(ListState::stored(RangeList::default(), START + 400 * DAY).is_due(false, START));
    }
}
