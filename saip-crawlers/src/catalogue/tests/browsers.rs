//! People's browsers and apps are never named.

use super::name_of;

#[test]
fn no_browser_or_app_is_named() {
    let browsers: Vec<_> =
        include_str!("browsers.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    assert!(browsers.len() >= 60, "{}", browsers.len());
    for user_agent in browsers {
        assert_eq!(name_of(user_agent), None, "{user_agent}");
    }
}
