use proptest::prelude::*;
use saip_proto::{Delegation, OriginPath, PathReadings, Paths, PrivateKey};

use crate::seeded;

#[test]
fn a_restriction_applies_to_whatever_some_origin_reads_as_its_path() {
    let paths = Paths::parse("/admin/*,/export").unwrap();
    for target in [
        "/./admin//../users",
        "/x%2Fy\\..\\admin/users",
        "//x/admin/users",
        "/\\x/admin/users",
        "///x@y:1/admin",
        "/x//../admin/users",
        "/x/..;a/admin;b/users",
        "/x/.%2E/ADMIN",
        "/admin/%2e%2e/x",
        "/ad\tmin/users",
        "/export#",
        "/export#?x",
        "/x#/../export",
    ] {
        assert!(paths.covers(target), "{target}");
    }
    for target in ["/", "/administer", "/x/admin/users", "/x//admin", "/x?/../admin", "/export%23", "/exports;a", "*"] {
        assert!(!paths.covers(target), "{target}");
    }
}

#[test]
fn a_restriction_may_spell_a_capital_in_percent_encoding() {
    let paths = Paths::parse("/%41dmin").unwrap();
    assert_eq!(
        ["/Admin", "/admin", "/%41dmin", "/bdmin"].map(|target| paths.covers(target)),
        [true, true, true, false]
    );
}

#[test]
fn a_permission_holds_only_if_every_origin_reads_a_permitted_path() {
    let (delegate, subject) = ("asn:64496".parse().unwrap(), "a.b.*".parse().unwrap());
    let delegation = Delegation { delegate, from: 1, until: 2, subject, paths: "/public/*".into() };
    let token = delegation.sign(&PrivateKey::from_seed(&[1; 32])).unwrap();
    for target in ["/public/a", "/%70ublic/a/../b;c", "/public//a%2Fb?/../.."] {
        assert!(token.covers(target), "{target}");
    }
    for target in ["/public/..\\admin", "/public/..;/admin", "//public/admin", "/admin/../public/a", "/PUBLIC/a"] {
        assert!(!token.covers(target), "{target}");
    }
}

#[test]
fn a_target_with_too_many_readings_could_be_any_path() {
    let target = "//a/b;c/../d\\e//..%2F%5C.%2e/f%3Bg/\t./h#i".to_owned();
    assert_eq!(PathReadings::of(&target).all(), None);
    assert!(Paths::parse("/elsewhere").unwrap().covers(&target));
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn the_readings_include_the_tidy_path(target in "/(/|\\.|\\.\\.|%2e|%2F|a|B|;|\\\\){0,10}") {
        let (readings, tidy) = (PathReadings::of(&target), OriginPath::of(&target));
        prop_assert!(readings.all().is_none_or(|all| all.iter().any(|path| path == tidy.as_bytes())));
    }
}
