//! What can go wrong on the host. A full disk is in `as_root::deployment`.

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::edge::Setup;
use saip_tests::origin;
use saip_tests::process::{run, system, wait_until};

use crate::assert_holds;

#[test]
fn a_clock_that_steps_is_reported_and_loses_no_nonce_or_rule() {
    let mut setup = Setup::new(&origin::echo(), "");
    let (offset, library) =
        (setup.path("offset"), run(&mut system("faketime", "-m -f +0 printenv LD_PRELOAD")).unwrap());
    let step = |to: &str| {
        std::fs::write(offset.with_extension("new"), to)
            .and_then(|()| std::fs::rename(offset.with_extension("new"), &offset))
            .unwrap()
    };
    step("+0");
    let wrapper = format!(
        "env LD_PRELOAD={} FAKETIME_TIMESTAMP_FILE={} FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1",
        library.trim(),
        offset.display()
    );
    setup.wrapper = wrapper.split(' ').map(String::from).collect();
    let (edge, served) = (setup.start(), signed(GOOD));
    assert_eq!(edge.verdict(&served), "200 pass");
    edge.command(&format!("block {ROGUE} --for 10min"));

    step("+2h");
    edge.process.logged("the clock has stepped by +");
    assert_eq!(edge.verdict(signed(GOOD)), "403 timestamp_invalid");
    step("+0");
    edge.process.logged("the clock has stepped by -");
    assert_eq!((edge.ask(served).status, edge.verdict(signed(ROGUE))), (403, "403 blocked".into()));
    wait_until("agents to be served again", || edge.ask(signed(GOOD)).status == 200);
}

#[test]
fn a_second_daemon_and_a_corrupt_state_file_are_refused_and_the_file_is_kept() {
    let mut edge = Setup::new(&origin::echo(), "").start();
    assert_holds(&run(&mut edge.setup.daemon()).unwrap_err(), "another");
    edge.process.signal(Signal::TERM);
    edge.process.wait();
    let (file, rubbish) = (edge.setup.path("state/state.db"), "rubbish ".repeat(1000));
    std::fs::write(&file, &rubbish).unwrap();
    assert_holds(&run(&mut edge.setup.daemon()).unwrap_err(), "state.db");
    assert_eq!(std::fs::read_to_string(file).unwrap(), rubbish);
}
