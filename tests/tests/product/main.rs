//! The built programs, tested from outside. The tests under `as_root::` need root.

mod apertoid;
mod as_root;
mod audit;
mod commands;
mod delegation;
mod directories;
mod dns;
mod explain;
mod fleet;
mod forward_auth;
mod forwarding;
mod interop;
mod letters;
mod limits;
mod lossy_link;
mod manual;
mod mishaps;
mod monitoring;
mod observe;
mod paths;
mod promises;
mod proxying;
mod reload;
mod requests;
mod rotation;
mod rules;
mod secrets;
mod shared_vectors;
mod streaming;
mod web_bot_auth;

/// Asserts that a text holds another, and shows both if it does not.
#[track_caller]
fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
