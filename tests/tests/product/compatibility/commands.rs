//! The released subcommands and flags.

use std::collections::BTreeMap;
use std::process::Command;

use saip_tests::process::{built, run};

use super::site::text;

/// The help for a program or a subcommand, cut into an entry for each flag.
fn flag_entries(command: &str) -> Vec<String> {
    let mut words = command.split(' ');
    let help = run(Command::new(built(words.next().unwrap())).args(words).arg("-h"));
    let help = help.unwrap_or_else(|error| panic!("{command}: {error}"));
    // A program without subcommands would print its own help for any word.
    assert!(help.contains(&format!("Usage: {command}")), "{command}: {help}");
    let mut entries = vec![String::new()];
    for line in help.lines() {
        if line.starts_with("  -") || line.starts_with("      --") {
            entries.push(String::new());
        }
        *entries.last_mut().unwrap() += &format!("{} ", line.trim());
    }
    entries.split_off(1)
}

/// `flag` is its names and, if it takes a value, `=` and the values that it lists.
fn describes(entry: &str, flag: &str) -> bool {
    let (names, values) = flag.split_once(" =").map_or((flag, None), |(names, values)| (names, Some(values)));
    let words = |text: &'_ str| text.split([' ', ',', '[', ']']).map(String::from).collect::<Vec<_>>();
    let listed = |label| entry.split_once(label).map_or("", |(_, rest)| rest.split(']').next().unwrap());
    let head: Vec<_> = entry.split(' ').take_while(|word| word.starts_with(['-', '<'])).collect();
    let known_names = [words(&head.join(" ")), words(listed("[alias"))].concat();
    let known_values = words(listed("[possible values:"));
    names.split(' ').all(|name| known_names.contains(&name.into()))
        && head.iter().any(|word| word.starts_with('<')) == values.is_some()
        && values.unwrap_or_default().split_whitespace().all(|value| known_values.contains(&value.into()))
}

#[test]
fn each_program_has_its_released_subcommands_and_flags() {
    let (released, mut help, mut lost) = (text("interface/commands.txt"), BTreeMap::new(), Vec::new());
    for line in released.lines() {
        let (command, flag) = line.split_at(line.find(" -").unwrap_or(line.len()));
        let entries = help.entry(command).or_insert_with(|| flag_entries(command));
        if !flag.is_empty() && !entries.iter().any(|entry| describes(entry, flag.trim())) {
            lost.push(line);
        }
    }
    assert!(lost.is_empty(), "{lost:#?}");
}
