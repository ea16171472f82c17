use super::*;
use crate::bystanders::MAX_SERVED;

const CLIENT: ClientNetwork = ClientNetwork([1; 16]);
const ROGUE: CallerTag = CallerTag::Subject(1);
const NEIGHBOUR: CallerTag = CallerTag::Subject(2);

#[derive(Debug, PartialEq)]
enum Fate {
    Free,
    Slowed,
    /// For so many seconds.
    Banned(u64),
}

fn strike(shut_outs: &ShutOuts, client: ClientNetwork, caller: CallerTag, now: u64) -> Option<Order> {
    shut_outs.strike(client, Offence { caller, ..Offence::NO_REQUEST }, now, drop)
}

/// What a burst of useless connections brings about.
fn flood(shut_outs: &ShutOuts, caller: CallerTag, second: u64) -> Fate {
    match (0..1000).find_map(|_| strike(shut_outs, CLIENT, caller, second * SECOND)) {
        None => Fate::Free,
        Some(Order { quota: Some(_), .. }) => Fate::Slowed,
        Some(Order { until, .. }) => Fate::Banned(until / SECOND - second),
    }
}

/// Of a hundred connections at once.
fn admitted(shut_outs: &ShutOuts, now: u64) -> usize {
    (0..100).filter(|_| shut_outs.admit(CLIENT, Enforcer::DaemonAlone, now, drop)).count()
}

#[test]
fn a_ban_doubles_to_ten_minutes_and_starts_over_after_a_quiet_time() {
    let (shut_outs, mut second) = (ShutOuts::default(), 1);
    for expected in [10, 20, 40, 80, 160, 320, 600, 600] {
        assert_eq!(flood(&shut_outs, ROGUE, second), Fate::Banned(expected));
        second += expected;
        assert_eq!([second * SECOND - 1, second * SECOND].map(|now| admitted(&shut_outs, now)), [0, 100]);
        shut_outs.sweep(second * SECOND, drop);
    }
    assert_eq!(flood(&shut_outs, ROGUE, second + 600), Fate::Banned(10));
    shut_outs.sweep((second + 1210) * SECOND, drop);
    assert_eq!((shut_outs.offenders.len(), shut_outs.shares.lock().len()), (0, 0));
}

#[test]
fn ten_useless_connections_a_second_are_tolerated_for_ever_and_one_more_for_each_that_is_served() {
    let shut_outs = ShutOuts::default();
    for tenth in 1..10_000 {
        let now = tenth * SECOND / 10;
        assert!((0..21).all(|_| strike(&shut_outs, CLIENT, ROGUE, now).is_none()));
        (0..20).for_each(|_| shut_outs.credit(CLIENT, now));
    }
}

#[test]
fn an_address_that_has_served_anyone_but_the_offender_is_slowed_and_not_banned() {
    for (served, caller, fate) in [
        (&[ROGUE][..], ROGUE, Fate::Banned(10)),
        (&[ROGUE], CallerTag::Anyone, Fate::Slowed),
        (&[NEIGHBOUR], ROGUE, Fate::Slowed),
        (&[NEIGHBOUR, ROGUE, ROGUE], ROGUE, Fate::Slowed),
        (&[CallerTag::Anyone], CallerTag::Anyone, Fate::Slowed),
        (&[], CallerTag::Anyone, Fate::Banned(10)),
    ] {
        let shut_outs = ShutOuts::default();
        served.iter().for_each(|caller| shut_outs.note_served(CLIENT, *caller, SECOND, drop));
        assert_eq!(flood(&shut_outs, caller, 600), fate, "{served:?} {caller:?}");
        assert!(matches!(flood(&shut_outs, caller, 611), Fate::Banned(_)));
    }
}

#[test]
fn serving_a_bystander_turns_a_ban_into_a_slowdown() {
    let (shut_outs, mut published) = (ShutOuts::default(), 0);
    flood(&shut_outs, ROGUE, 1);
    shut_outs.note_served(CLIENT, ROGUE, 2 * SECOND, |_| published += 1);
    assert_eq!(admitted(&shut_outs, 2 * SECOND), 0);
    shut_outs.note_served(CLIENT, NEIGHBOUR, 2 * SECOND, |_| published += 1);
    assert_eq!((admitted(&shut_outs, 2 * SECOND), published), (10, 1));
}

#[test]
fn a_slowdown_lasts_while_the_flood_does_and_no_more_than_ten_seconds_longer() {
    let shut_outs = ShutOuts::default();
    shut_outs.note_served(CLIENT, NEIGHBOUR, SECOND, drop);
    assert_eq!(flood(&shut_outs, ROGUE, 1), Fate::Slowed);
    for now in (2..100).map(|second| second * SECOND) {
        assert_eq!(admitted(&shut_outs, now), 10);
        (0..10).for_each(|_| shut_outs.note_refused(CLIENT, now, drop));
        shut_outs.sweep(now, drop);
    }
    (100..109).for_each(|second| shut_outs.note_refused(CLIENT, second * SECOND, drop));
    assert_eq!((admitted(&shut_outs, 109 * SECOND), shut_outs.slowdowns(), shut_outs.bans()), (100, 1, 0));
}

#[test]
fn one_ipv6_site_fills_neither_table() {
    let shut_outs = ShutOuts::default();
    let in_site = |number: usize| ClientNetwork((0x2001_0db8 << 96 | (number as u128) << 64).to_be_bytes());
    (0..MAX_OFFENDERS).for_each(|number| _ = strike(&shut_outs, in_site(number), ROGUE, SECOND));
    assert_eq!(flood(&shut_outs, ROGUE, 1), Fate::Banned(10));

    (0..MAX_SERVED).for_each(|number| shut_outs.note_served(in_site(number), NEIGHBOUR, SECOND, drop));
    assert!(shut_outs.bystanders.are_at(in_site(MAX_SERVED - 1), ROGUE, SECOND));
    assert_eq!(flood(&shut_outs, ROGUE, 20), Fate::Banned(20));
}

#[test]
fn full_tables_stay_bounded_and_err_on_the_side_of_serving() {
    let (shut_outs, client) = (ShutOuts::default(), |number: usize| ClientNetwork((number as u128).to_le_bytes()));
    (0..=MAX_OFFENDERS).for_each(|number| assert_eq!(strike(&shut_outs, client(number), ROGUE, SECOND), None));
    assert_eq!((shut_outs.offenders.len(), flood(&shut_outs, ROGUE, 1)), (MAX_OFFENDERS, Fate::Free));

    shut_outs.sweep(2 * SECOND, drop);
    (0..=MAX_SERVED).for_each(|number| shut_outs.note_served(client(number), NEIGHBOUR, 2 * SECOND, drop));
    assert_eq!([601, 612].map(|second| flood(&shut_outs, ROGUE, second)), [Fate::Slowed, Fate::Banned(10)]);
}
