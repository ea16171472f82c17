//! The settings that a reload applies to a daemon which goes on serving.

use std::fs;

use saip_tests::agent::{GOOD, key, record, signed, signed_with};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Edge;
use saip_tests::process::wait_until;

use crate::assert_holds;

#[test]
fn logs_begin_move_and_end_and_no_line_is_lost() {
    let edge = Edge::start("");
    let lines = |name: &str| fs::read_to_string(edge.setup.path(name)).unwrap_or_default().lines().count();
    let mut kept = edge.client();
    let mut ask_under = |settings: &str, count| {
        edge.reload(settings);
        (0..count).for_each(|_| assert_eq!(kept.ask(signed(GOOD)).status, 200));
    };
    ask_under("audit.file = 'audit'\naccess_log.file = 'first'", 2);
    ask_under("audit.file = 'audit'\naccess_log = { file = 'second', format = 'combined' }", 3);
    ask_under("", 4);
    let has_open = |name: &str| {
        let files = fs::read_dir(format!("/proc/{}/fd", edge.process.id())).unwrap().flatten();
        files.filter_map(|file| fs::read_link(file.path()).ok()).any(|path| path.ends_with(name))
    };
    wait_until("the files to be closed", || !["audit", "first", "second"].into_iter().any(has_open));
    assert_eq!(["audit", "first", "second"].map(lines), [5, 2, 3]);

    edge.setup.configure("mode = 'observe'\naudit.file = 'absent/audit'");
    assert_holds(&edge.try_command("reload").unwrap_err(), "cannot open the audit log");
    assert_eq!(edge.status()["mode"], "enforce");
}

#[test]
fn another_resolver_or_a_stricter_check_holds_at_once_for_names_that_are_cached() {
    let zone = |seed| format!("_saip 3600 TXT \"{}\"", record(&key(seed)));
    let [old, new] = [3, 4].map(|seed| Dns::start(&[("vendor.example", Signing::Unsigned, &zone(seed))]));
    let edge = Edge::start(&old.settings(old.resolver, "validate"));
    let statuses = || [3, 4].map(|seed| edge.ask(signed_with(seed, "vendor.example.crawler.a")).status);
    assert_eq!(statuses(), [200, 403]);
    edge.reload(&new.settings(new.resolver, "validate"));
    assert_eq!(statuses(), [403, 200]);
    edge.reload(&new.settings(new.resolver, "require"));
    assert!(!statuses().contains(&200));
    assert_eq!(edge.status()["dnssec"], "required");
}
