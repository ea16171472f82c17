//! The paths that a vendor declares, in a token or a letter of intent, under spellings that origins read differently.

use saip_tests::vendor::{ID, Vendor, edge_with};

use crate::assert_each;

const INSIDE: [&str; 3] = ["/public/a", "/public/a%20b?next=/admin", "/public/a/../b"];

/// nginx reads each as a path under `/public/`, and Node's `new URL` as one outside it.
const LEAVING: [&str; 3] = [r"/public/..\admin", "//public/admin", "/admin/x%2F..%2F..%2Fpublic/a"];

#[test]
fn a_token_holds_only_if_every_reading_of_the_target_is_in_its_paths() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("master", "--vendor-wide"), "");
    vendor.keygen("delegate", "");
    let key = vendor.private_key("delegate").public_key();
    let token = vendor.saip(&format!("delegate --key master --to key:{key} --subject {ID} --paths /public/*"));
    std::fs::write(vendor.path("token"), token).unwrap();
    let verdict = |target: &&str| edge.verdict(vendor.get(target, "delegate --token token"));
    assert_each(INSIDE, &["200 pass"], verdict);
    assert_each(LEAVING, &["403 delegation_invalid"], verdict);
}

#[test]
fn a_letters_exclusion_is_breached_if_any_reading_of_the_target_is_in_it() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("key", "--aloi crawl --aloi-exclude /admin"), "kernel.mode = 'off'");
    let violation = |target: &&str| {
        edge.command(&format!("score {ID} --reset"));
        edge.ask(vendor.get(target, "key")).header("saip-violation").split(';').next().unwrap().to_owned()
    };
    assert_each(INSIDE, &[""], violation);
    assert_each(["/admin"].into_iter().chain(LEAVING), &["exclusion-breach"], violation);
}
