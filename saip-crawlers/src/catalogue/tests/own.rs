//! The operator's own tokens.

use super::{CHROME, Matcher, built_in, entry};

#[test]
fn an_own_token_is_a_plain_substring_in_any_case() {
    let matcher = Matcher::new(&["FooBot"], &[]);
    for user_agent in ["FooBot", "xfoobotx", "like FOOBOT", "Other (+https://example.com/foobot)"] {
        assert_eq!(matcher.find(user_agent.as_bytes()), Some(0), "{user_agent}");
    }
    assert_eq!(matcher.find(b"Foo Bot"), None);
}

#[test]
fn the_earliest_own_token_wins_wherever_it_stands() {
    let matcher = Matcher::new(&["bot", "FooBot-Image", "bar", "BOT"], &[]);
    assert_eq!(matcher.find(b"bar FooBot-Image"), Some(0));
    assert_eq!(matcher.find(b"bar"), Some(2));
}

#[test]
fn an_own_token_beats_every_built_in_one() {
    let matcher = Matcher::new(&["example", "Googlebot"], &built_in());
    assert_eq!(matcher.find(b"GPTBot/1.0 (+https://example.com)"), Some(0));
    assert_eq!(matcher.find(b"Googlebot-Image/1.0"), Some(1));
}

#[test]
fn built_in_crawlers_are_numbered_after_the_own_ones() {
    let matcher = Matcher::new(&["FooBot", "BarBot"], &[entry("Baiduspider"), entry("GPTBot")]);
    assert_eq!(matcher.find(b"Baiduspider-render/2.0"), Some(2));
    assert_eq!(matcher.find(b"GPTBot/1.2"), Some(3));
    assert_eq!(matcher.find(b"ClaudeBot/1.0"), None);
}

#[test]
fn an_own_token_is_found_even_if_every_browser_sends_it() {
    let chrome = format!("{CHROME}140.0.0.0 Safari/537.36");
    for token in ["mozilla", "Win64", "Chrome/", "Chrome/140", "x64)", "NT"] {
        assert_eq!(Matcher::new(&[token], &built_in()).find(chrome.as_bytes()), Some(0), "{token}");
    }
}

#[test]
fn no_tokens_and_empty_tokens_match_nothing() {
    assert_eq!(Matcher::new(&[], &[]).find(b"GPTBot"), None);
    assert_eq!(Matcher::new(&[""], &[]).find(b""), None);
    assert_eq!(Matcher::new(&["", "bot"], &[]).find(b"GPTBot"), Some(1));
}
