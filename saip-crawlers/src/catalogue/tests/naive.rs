//! The automaton against a search for each token at each place.

use std::cmp::Reverse;
use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::{CHROME, Entry, Matcher, built_in, entries};
use crate::catalogue::context::{is_comparison, is_whole_word};

const GLUE: [&str; 16] =
    [" ", " ", " ", "; ", " (", ") ", "/1.0 ", "/", "-", ".", "@", "x", "é", " like ", " compatible)", "-Image"];

fn places(user_agent: &str, token: &str) -> Vec<Range<usize>> {
    let token = token.to_ascii_lowercase();
    let windows = user_agent.as_bytes().windows(token.len()).enumerate();
    windows.filter(|(_, window)| *window == token.as_bytes()).map(|(start, _)| start..start + token.len()).collect()
}

fn find_naively(own: &[&str], built_in: &[&Entry], user_agent: &str) -> Option<usize> {
    let user_agent = user_agent.to_ascii_lowercase();
    if let Some(index) = own.iter().position(|token| user_agent.contains(&token.to_ascii_lowercase())) {
        return Some(index);
    }
    let bytes = user_agent.as_bytes();
    let mut words = Vec::new();
    for (index, entry) in built_in.iter().enumerate() {
        for token in entry.tokens.iter().filter(|token| user_agent.contains(&token.to_ascii_lowercase())) {
            let whole = places(&user_agent, token).into_iter().filter(|place| is_whole_word(bytes, place.clone()));
            words.extend(whole.map(|place| (index, place)));
        }
    }
    let is_compared = |place: &Range<usize>| {
        words.iter().any(|(_, earlier)| {
            earlier.end <= place.end
                && is_comparison(bytes, earlier.clone())
                && !bytes[earlier.end..place.end].contains(&b')')
        })
    };
    words
        .iter()
        .filter(|(index, place)| !is_compared(place) && (place.start == 0 || !built_in[*index].leading))
        .min_by_key(|(index, place)| (built_in[*index].borrowed, place.start, Reverse(place.end)))
        .map(|(index, _)| own.len() + index)
}

/// Strings made of tokens, parts of tokens and what may stand between them, half of them after a browser's opening.
fn user_agents() -> impl Strategy<Value = String> {
    let tokens_of = |wanted: fn(&Entry) -> bool| {
        select(entries().iter().filter(|entry| wanted(entry)).flat_map(|entry| &entry.tokens).collect::<Vec<_>>())
    };
    let word = prop_oneof![
        4 => tokens_of(|_| true).prop_map(String::clone),
        2 => tokens_of(|entry| entry.borrowed || entry.leading).prop_map(|token| token.to_ascii_uppercase()),
        1 => tokens_of(|_| true).prop_map(|token| token[..token.len() / 2].to_owned()),
        1 => Just(String::new()),
    ];
    let opening = prop_oneof![Just(""), select(&[CHROME, "Mozilla/5.0 (", "Mozilla/5.0 (Linux; Android 10; K) "][..])];
    (opening, prop::collection::vec((word, select(&GLUE[..])), 0..6))
        .prop_map(|(opening, words)| words.iter().fold(opening.to_owned(), |text, (word, glue)| text + word + glue))
}

#[test]
fn the_matcher_agrees_with_a_naive_one() {
    let built_in = built_in();
    for own in [&[][..], &["bot/", "Google", "chrome/y", "Android 10", "T-"], &["bot/", "Google", "chrome/y"]] {
        let matcher = Matcher::new(own, &built_in);
        let config =
            Config { cases: 2000, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Config::default() };
        let agrees = |user_agent: String| {
            prop_assert_eq!(matcher.find(user_agent.as_bytes()), find_naively(own, &built_in, &user_agent));
            Ok(())
        };
        TestRunner::new(config).run(&user_agents(), agrees).unwrap();
    }
}
