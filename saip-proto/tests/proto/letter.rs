use proptest::prelude::*;
use saip_proto::{Breach, Letter, Penalty, PrivateKey, Record, Rotation, SelfReport, Stamp, Token, Violation};

use crate::{mutate, seeded};

fn letter(tags: &str) -> Letter {
    Record::parse(format!("v=saip1; {tags}").as_bytes()).unwrap().unwrap().letter.unwrap()
}

/// Tries every way to match, as a linear matcher must not.
fn fits(glob: &[u8], path: &[u8]) -> bool {
    match glob {
        [] => path.is_empty(),
        [b'*', rest @ ..] => (0..=path.len()).any(|skipped| fits(rest, &path[skipped..])),
        [first, rest @ ..] => path.first() == Some(first) && fits(rest, &path[1..]),
    }
}

#[test]
fn a_path_is_matched_as_an_origin_reads_it_and_exclusions_come_first() {
    let letter = letter("aloi-scope=/public/*,/apiary,/blog/*.html; aloi-exclude=/api,/public/secret");
    let (scope, exclusion) = (Some(Violation::ScopeExceeded), Some(Violation::ExclusionBreach));
    for (target, violation) in [
        ("/public/a/b?x=/api", None),
        ("/apiary", None),
        ("/blog/2026/a.html", None),
        ("/blog/a.html.bak", scope),
        ("/public/../admin", scope),
        ("/api", exclusion),
        ("//%61pi/x", exclusion),
        ("/public/%2e%2e%2fapi/", exclusion),
        ("/public/./secret?x", exclusion),
    ] {
        assert_eq!(letter.check_path(target).map(|breach| breach.violation()), violation, "{target}");
    }
}

#[test]
fn a_glob_that_would_make_a_backtracking_matcher_run_for_ever_is_decided() {
    let letter = letter(&format!("aloi-scope=/{}b*c", "*a".repeat(500)));
    assert!(letter.check_path(&format!("/{}c", "a".repeat(60_000))).is_some());
}

#[test]
fn the_hash_does_not_depend_on_order_or_spacing() {
    assert_eq!(letter("aloi=crawl; aloi-rate=1/s").hash(), letter("aloi-rate = 1/s ;exp=5;aloi=crawl").hash());
    assert_ne!(letter("aloi=crawl; aloi-rate=1/s").hash(), letter("aloi=crawl; aloi-rate=1/sec").hash());
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_glob_matches_what_a_search_of_every_split_does(glob in "/[ab*]{0,7}", path in "/[ab]{0,8}") {
        prop_assert_eq!(letter(&format!("aloi-scope={glob}")).check_path(&path).is_none(), fits(glob.as_bytes(), path.as_bytes()));
    }

    #[test]
    fn any_bytes_make_a_printable_notice_and_a_report_that_reads_back(declared: Vec<u8>, attempted: Vec<u8>) {
        let breach = Breach::new(Violation::UaMismatch, declared, attempted);
        let notice = breach.notice(Penalty::Warn);
        prop_assert!(notice.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && notice.matches(';').count() == 3);
        let report = breach.report(5, &PrivateKey::from_seed(&[1; 32]), &Stamp::new(6, "12345678").unwrap());
        prop_assert_eq!(SelfReport::parse(report.as_bytes()).map(|report| (report.breach, report.ts)), Ok((breach, 5)));
    }

    #[test]
    fn a_damaged_token_report_or_rotation_is_read_or_refused_in_printable_words(edits in prop::collection::vec(any::<(usize, u8, u8)>(), 1..5)) {
        let key = PrivateKey::from_seed(&[1; 32]);
        let delegate = "asn:64496".parse().unwrap();
        let delegation = saip_proto::Delegation { delegate, from: 1, until: 2, subject: "a.b.*".parse().unwrap(), paths: "/*".into() };
        let report = Breach::new(Violation::RateExceeded, "1/s", "2/s").report(5, &key, &Stamp::new(6, "12345678").unwrap());
        let rotation = mutate(b"2; fallback=1; fallback-expires=5", &edits);
        let errors = [
            Token::parse(&mutate(delegation.sign(&key).unwrap().to_string().as_bytes(), &edits)).err().map(|error| error.to_string()),
            SelfReport::parse(&mutate(report.as_bytes(), &edits)).err().map(|error| error.to_string()),
            String::from_utf8_lossy(&rotation).parse::<Rotation>().err().map(|error| error.to_string()),
        ];
        prop_assert!(errors.iter().flatten().all(|error| !error.contains(char::is_control)));
    }
}
