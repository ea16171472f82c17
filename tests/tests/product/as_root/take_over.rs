//! What a take-over does with the kernel programs, capabilities and the service manager.

use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::client::Client;
use saip_tests::edge::Setup;
use saip_tests::namespace::{Namespace, require_root};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, built, run};
use saip_tests::site::Site;

use super::{NO_ANSWERS, XDP, assert_dropped};
use crate::assert_holds;
use crate::reloaded_settings::{listener, reload_with};

#[test]
fn a_take_over_adds_xdp_and_replaces_its_program_and_removes_it() {
    let mut site = Site::start(NO_ANSWERS);
    site.edge.command(&format!("block {ROGUE}"));
    let mut programs = vec![site.xdp_program()];
    for (settings, dropped) in [(XDP, [1, 0]), (XDP, [1, 0]), ("", [0, 1])] {
        site.reload(&format!("{settings}{NO_ANSWERS}"));
        let address = site.edge.address;
        assert!(site.wire.server.run(|| site.edge.take_over()).wait().success());
        site.edge.address = address;
        assert_dropped(&mut site.edge.client(), signed(ROGUE));
        assert_eq!((site.edge.verdict(signed(GOOD)), site.dropped()), ("200 pass".into(), dropped));
        programs.push(site.xdp_program());
    }
    assert!(matches!(programs[..], [None, Some(first), Some(second), None] if first != second), "{programs:?}");
}

#[test]
fn a_take_over_that_fails_leaves_the_hook_and_the_filter_to_the_old_daemon() {
    for (hook, dropped) in [(XDP, [1, 0]), ("", [0, 1])] {
        let site = Site::start(&format!("{hook}{NO_ANSWERS}"));
        let config = site.edge.setup.path("edge.toml");
        let text = std::fs::read_to_string(&config).unwrap();
        std::fs::write(&config, text + "[audit]\nfile = 'absent/audit'").unwrap();
        let failed = site.wire.server.run(|| run(site.edge.setup.daemon().arg("--take-over")));
        assert_holds(&failed.unwrap_err(), "cannot open the audit log");
        site.edge.command(&format!("block {ROGUE}"));
        assert_dropped(&mut site.edge.client(), signed(ROGUE));
        assert_eq!(site.dropped(), dropped);
    }
}

#[test]
fn only_the_same_user_takes_over_and_gets_a_port_below_1024_and_gives_up_its_capabilities() {
    Namespace::default().enter();
    let mut edge = Setup::new(&origin::echo(), "").as_nobody("+bpf,+perfmon,+net_bind_service").start();
    let address = SocketAddr::from(([127, 0, 0, 1], 80));
    reload_with(&edge, "", &listener(address)).unwrap();
    for words in [["run", "--take-over"], ["reload", "--or-take-over"]] {
        let by_root =
            run(Command::new(built("saip-edge")).args(words).arg("--config").arg(edge.setup.path("edge.toml")));
        assert_holds(&by_root.unwrap_err(), "the daemon runs as user 65534");
    }
    assert!(edge.take_over().wait().success());
    assert_eq!(Client::new(address).ask(signed(GOOD)).verdict(), "200 pass");
    assert_eq!(edge.process.status_field("CapPrm"), "0000000000000000");
}

#[test]
fn the_service_manager_is_told_the_new_process_and_not_that_the_service_stops() {
    require_root();
    let mut setup = Setup::new(&origin::echo(), "");
    let manager = UnixDatagram::bind(setup.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    setup.wrapper = vec!["env".into(), format!("NOTIFY_SOCKET={}", setup.path("notify").display())];
    let mut edge = setup.start();
    assert!(edge.take_over().wait().success());
    let mut text = [0; 64];
    let mut told = || manager.recv(&mut text).map(|len| String::from_utf8_lossy(&text[..len]).trim().to_owned()).ok();
    assert_eq!(
        [told(), told(), told()].map(Option::unwrap),
        ["READY=1", &format!("MAINPID={}", edge.process.id()), "READY=1"]
    );
    manager.set_nonblocking(true).unwrap();
    assert_eq!(told(), None);
}
