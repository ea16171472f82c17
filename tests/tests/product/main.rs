//! The built programs, tested from outside. The tests under `as_root::` need root.

mod as_root;
mod audit;
mod commands;
mod delegation;
mod dns;
mod forwarding;
mod letters;
mod limits;
mod lossy_link;
mod manual;
mod promises;
mod proxying;
mod requests;
mod rotation;
mod rules;
mod secrets;
mod streaming;

/// Asserts that a text holds another, and shows both if it does not.
#[track_caller]
fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
