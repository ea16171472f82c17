//! What the daemon makes of the host that it is started on.

use std::process::Command;

use rustix::process::Signal;
use saip_tests::agent::{ROGUE, signed, signed_with};
use saip_tests::dns::{Dns, Meddling, Relay, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::namespace::{Namespace, require_root};
use saip_tests::origin;
use saip_tests::process::{Process, built, run};
use saip_tests::site::Site;

use super::{NO_ANSWERS, XDP, assert_dropped};
use crate::assert_holds;
use crate::dns::txt;

#[test]
fn without_privileges_the_daemon_says_what_is_missing_and_enforces_alone() {
    require_root();
    let edge = Setup::new(&origin::echo(), NO_ANSWERS).as_nobody("").start();
    assert_holds(&edge.process.logged("enforces every rule itself"), "lacks CAP_BPF and CAP_PERFMON");
    edge.command(&format!("block {ROGUE}"));
    assert_eq!(edge.verdict(signed(ROGUE)), "403 blocked");

    let strict = Setup::new(&origin::echo(), "kernel.mode = 'require'").as_nobody("+bpf");
    assert_holds(&run(&mut strict.daemon()).unwrap_err(), "lacks CAP_PERFMON");
}

/// The distinct values of some fields of `/proc/PID/status`, over all threads.
fn of_all_threads(edge: &Edge, fields: &[&str]) -> Vec<String> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", edge.process.id())).unwrap().flatten();
    let all: String = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("status")).ok()).collect();
    let values = all.lines().filter_map(|line| line.split_once(":\t")).filter(|(name, _)| fields.contains(name));
    values.map(|(_, value)| value.to_owned()).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_plain_user_needs_four_capabilities_and_no_locked_memory_and_keeps_none() {
    Namespace::default().enter();
    let settings =
        format!("{NO_ANSWERS}listen.address = '127.0.0.1:80'\nkernel.mode = 'require'\nkernel.interfaces = ['lo']");
    let mut setup = Setup::new(&origin::echo(), &settings).as_nobody("+bpf,+perfmon,+net_admin,+net_bind_service");
    setup.wrapper.splice(..0, ["prlimit".into(), "--memlock=0:0".into()]);
    let edge = setup.start();
    assert_eq!(of_all_threads(&edge, &["CapEff", "CapPrm", "CapInh", "CapAmb"]), ["0000000000000000"]);
    edge.command(&format!("block {ROGUE}"));
    assert_dropped(&mut edge.client(), signed(ROGUE));
    assert_eq!(edge.count("/kernel/xdp/dropped_requests"), 1);
}

#[test]
fn root_keeps_a_capability_only_for_files_that_are_not_its_own() {
    require_root();
    let edge = Edge::start("");
    assert_eq!(of_all_threads(&edge, &["CapEff", "CapPrm", "CapBnd"]), ["0000000000000000"]);
    assert_eq!(of_all_threads(&edge, &["NoNewPrivs"]), ["1"]);

    let mut setup = Setup::new(&origin::echo(), "").as_nobody("");
    setup.wrapper.clear();
    run(Command::new("chmod").arg("700").arg(setup.folder.path())).unwrap();
    let edge = setup.start();
    edge.process.logged("keeping CAP_DAC_OVERRIDE");
    assert_eq!(
        (of_all_threads(&edge, &["CapEff", "CapPrm"]), edge.ask(signed(ROGUE)).status),
        (vec!["0000000000000002".into()], 200)
    );
}

#[test]
fn the_doctor_says_what_works_and_how_to_get_the_rest() {
    let site = Site::start(XDP);
    let report = site.wire.server.run(|| site.edge.command("doctor --interface lo --interface eth9"));
    for line in [
        "ok   socket filter: loads",
        "ok   XDP on eth0: native",
        "no   XDP on lo: generic",
        "eth9: off (there is no such",
    ] {
        assert_holds(&report, line);
    }
    let setup = Setup::new("http://127.0.0.1:9", "").as_nobody("");
    let report =
        run(Command::new(&setup.wrapper[0]).args(&setup.wrapper[1..]).arg(setup.path("saip-edge")).arg("doctor"))
            .unwrap();
    assert_holds(&report, "no   socket filter: does not load");
    assert_holds(&report, "AmbientCapabilities=CAP_BPF CAP_PERFMON CAP_NET_ADMIN");
}

#[test]
fn nothing_stays_attached_after_a_kill_and_the_restart_enforces_again() {
    let mut site = Site::start(&format!("{XDP}{NO_ANSWERS}"));
    site.edge.command(&format!("block {ROGUE}"));
    let is_attached = || site.wire.server.ip("link show eth0").contains("xdp");
    assert!(is_attached());
    site.edge.process.signal(Signal::KILL);
    site.edge.process.wait();
    assert!(!is_attached());

    let (address, setup) = (site.edge.address, site.edge.setup);
    let edge = Edge { address, ..site.wire.server.run(|| setup.start()) };
    assert_dropped(&mut edge.client(), signed(ROGUE));
    assert_eq!(edge.count("/kernel/xdp/dropped_requests"), 1);
}

#[test]
fn the_kernels_diagnostics_reach_the_log() {
    require_root();
    let setup = Setup::new(&origin::echo(), NO_ANSWERS);
    let edge = Edge::once_listening(Process::start(setup.daemon().args(["--log-level", "debug"])), setup);
    edge.command(&format!("block {ROGUE}"));
    assert_dropped(&mut edge.client(), signed(ROGUE));
    edge.process.logged("dropped a request from port");
}

#[test]
fn the_demo_needs_no_network_and_shows_the_kernels_drops() {
    Namespace::default().enter();
    assert_holds(&run(Command::new(built("saip-edge")).arg("demo")).unwrap(), "and the kernel dropped ");
}

/// One command and no file, on a host whose resolver is set up as in a Kubernetes pod.
#[test]
fn with_no_configuration_the_systems_resolver_is_asked_for_absolute_names_only() {
    Namespace::default().enter();
    let dns = Dns::start(&[
        ("vendor.example", Signing::Unsigned, &txt("_saip", 2)),
        ("cluster.example", Signing::Unsigned, &txt("*", 3)),
    ]);
    let relay = Relay::start("127.0.0.1:53".parse().unwrap(), dns.resolver, Meddling::StripDnssec);
    let setup = Setup::new("http://127.0.0.1:9", "");
    std::fs::write(setup.path("resolv.conf"), "nameserver 127.0.0.1\nsearch cluster.example\noptions ndots:5\n")
        .unwrap();

    let script = r#"mount --bind resolv.conf /etc/resolv.conf && exec "$0" run --upstream "$1""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(built("saip-edge")).arg(origin::echo());
    let process = Process::start(command.current_dir(setup.folder.path()).env("XDG_STATE_HOME", setup.folder.path()));
    let edge = Edge::once_listening(process, setup);
    assert_eq!(
        [2, 3].map(|seed| edge.verdict(signed_with(seed, "vendor.example.t.x"))),
        ["200 pass", "403 sig_invalid"]
    );
    assert_eq!((relay.asked("vendor.example."), relay.asked("cluster.example.")), (3, 0));

    let mut block = Command::new(built("saip-edge"));
    run(block.args(["block", "vendor.example.t.x"]).env("XDG_STATE_HOME", edge.setup.folder.path())).unwrap();
    assert_eq!(edge.verdict(signed_with(2, "vendor.example.t.x")), "403 blocked");
}
