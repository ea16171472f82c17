//! The rules that `catalogue.toml` keeps.

use std::collections::HashSet;

use ipnet::IpNet;

use super::{entries, entry, name_of};
use crate::Purpose;
use crate::catalogue::entry::parse;

/// Anyone can publish a key, or run a machine, under these.
const SHARED_HOSTS: [&str; 9] = [
    "amazonaws.com",
    "appspot.com",
    "azure.com",
    "github.com",
    "github.io",
    "githubusercontent.com",
    "gitlab.com",
    "googleusercontent.com",
    "workers.dev",
];

const MINIMAL: &str = "[[crawler]]\nname = 'ABot'\noperator = 'A'\nsite = 'a.invalid'\npurpose = 'seo'\n";

fn is_domain(text: &str) -> bool {
    let is_label =
        |label: &str| !label.is_empty() && label.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    text.contains('.') && text.split('.').all(is_label)
}

#[test]
fn there_are_at_least_150_crawlers_over_every_purpose() {
    assert!(entries().len() >= 150, "{}", entries().len());
    for purpose in Purpose::ALL {
        assert!(entries().iter().any(|entry| entry.purpose == purpose), "{purpose}");
    }
}

#[test]
fn names_and_tokens_are_unique_in_any_case() {
    let (mut names, mut tokens) = (HashSet::new(), HashSet::new());
    for entry in entries() {
        assert!(names.insert(entry.name.to_ascii_lowercase()), "{}", entry.name);
        for token in &entry.tokens {
            assert!(tokens.insert(token.to_ascii_lowercase()), "{token}");
        }
    }
}

#[test]
fn names_can_be_typed_without_quotes() {
    for name in entries().iter().map(|entry| &entry.name) {
        assert!(name.starts_with(|c: char| c.is_ascii_alphanumeric()), "{name:?}");
        assert!(name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)), "{name:?}");
    }
}

#[test]
fn every_crawler_has_an_operator_and_printable_tokens() {
    for entry in entries() {
        assert!(!entry.operator.is_empty() && !entry.tokens.is_empty() && !entry.robots.is_empty(), "{entry:?}");
        for token in entry.tokens.iter().chain(&entry.robots) {
            assert!(token.len() >= 4 && token.trim() == token, "{token:?}");
            assert!(token.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()), "{token:?}");
        }
    }
}

#[test]
fn sites_and_domains_are_in_lower_case_and_cannot_be_rented() {
    for domain in entries().iter().flat_map(|entry| entry.domains.iter().chain([&entry.site])) {
        assert!(is_domain(domain), "{domain:?}");
        assert!(!SHARED_HOSTS.iter().any(|host| format!(".{domain}").ends_with(&format!(".{host}"))), "{domain}");
    }
}

#[test]
fn ranges_are_https_urls_or_networks() {
    for range in entries().iter().flat_map(|entry| &entry.ranges) {
        match range.strip_prefix("https://").and_then(|rest| rest.split_once('/')) {
            Some((host, path)) => assert!(is_domain(host) && path.bytes().all(|b| b.is_ascii_graphic()), "{range}"),
            None => assert!(range.parse::<IpNet>().is_ok_and(|network| network == network.trunc()), "{range}"),
        }
    }
}

#[test]
fn software_that_people_run_themselves_has_no_check() {
    for name in ["Claude-Code", "iMessage", "WhatsApp", "Chrome-Lighthouse", "Screaming-Frog", "Mastodon", "FreshRSS"] {
        assert!(entry(name).ranges.is_empty() && entry(name).domains.is_empty(), "{name}");
    }
}

#[test]
fn tokens_that_govern_use_and_not_fetching_are_absent() {
    for token in ["Google-Extended", "Applebot-Extended"] {
        assert_eq!(name_of(token), None);
        assert!(!entries().iter().flat_map(|entry| &entry.robots).any(|robots| robots.eq_ignore_ascii_case(token)));
    }
}

#[test]
fn each_crawler_is_found_by_each_of_its_tokens() {
    for entry in entries() {
        let name = Some(entry.name.as_str());
        for token in &entry.tokens {
            assert_eq!(name_of(token), name, "{token}");
            assert_eq!(name_of(format!("{}/1.0", token.to_ascii_uppercase())), name, "{token}");
            let within = name_of(format!("Mozilla/5.0 (compatible; {token}/1.0; +https://example.com/bot)"));
            assert_eq!(within, name.filter(|_| !entry.leading), "{token}");
        }
    }
}

#[test]
fn tokens_that_are_left_out_equal_the_name() {
    let entries = parse(MINIMAL).unwrap();
    assert_eq!(entries[0].tokens, ["ABot"]);
    assert_eq!(entries[0].robots, ["ABot"]);
}

#[test]
fn a_misspelled_key_is_an_error() {
    let error = parse(&format!("{MINIMAL}range = []")).unwrap_err();
    assert!(error.to_string().contains("unknown field `range`"), "{error}");
}
