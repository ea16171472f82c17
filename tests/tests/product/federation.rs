//! Who the members of a federation are, and its log.

use saip_tests::process::{run, system, wait_until};
use saip_tests::registry::{Registrant, Registry};
use saip_tests::vendor::{ID, ZONE};

use crate::assert_holds;

const AUDIT: &str = "audit --checkpoint checkpoint";

fn wait_for_members(registries: &[&Registry], count: usize) {
    wait_until("the members to change", || registries.iter().all(|it| it.members().len() == count));
}

#[test]
fn a_minority_changes_nothing_and_a_majority_admits_and_expels() {
    let acme = Registrant::default();
    let [a, b, c] = Registry::federation(&acme.dns);
    let mut newcomer = Registry::new(&acme.dns, "");
    newcomer.flags.clone_from(&a.flags);
    newcomer.start();
    let admit = format!("admit {} {}", newcomer.key, newcomer.public_url());
    assert_holds(&c.operate(AUDIT).unwrap(), "its 1 entries hold");

    assert_holds(&newcomer.operate(&admit).unwrap_err(), "403: the vote does not count: it is not signed by a member");
    assert_holds(&acme.at(&a, &admit).unwrap_err(), "403: only the registry's own key");
    for _ in 0..2 {
        assert_holds(&a.operate(&admit).unwrap(), "it has 1 of the 2 votes");
    }
    wait_until("the vote to spread", || {
        saip_tests::client::Client::new(c.address).ask(saip_tests::agent::get("/votes", "")).json()[0]["key"] == a.key
    });
    assert_eq!([&a, &b, &c].map(|it| it.members().len()), [3; 3]);
    assert_holds(&c.operate(AUDIT).unwrap(), "its 1 entries hold");

    b.operate(&admit).unwrap();
    wait_for_members(&[&a, &b, &c, &newcomer], 4);
    assert_holds(&c.operate(AUDIT).unwrap(), "its 2 entries hold, and only add to the last checkpoint");
    acme.at(&newcomer, &format!("register {ZONE}")).unwrap();
    acme.at(&newcomer, &format!("revoke {ID}")).unwrap();
    wait_until("the newcomer's revocation", || a.lookup(ID)["is_revoked"] == true);

    let expel = format!("expel {}", newcomer.key);
    assert_holds(&a.operate(&expel).unwrap(), "it has 1 of the 2 votes");
    c.operate(&expel).unwrap();
    wait_for_members(&[&a, &b, &c], 3);
    assert_holds(&b.operate("leave").unwrap(), "has taken effect");
    wait_for_members(&[&a, &c], 2);
    assert_holds(&c.operate(AUDIT).unwrap(), "its 4 entries hold");
}

#[test]
fn a_rewritten_log_is_found_by_an_auditor_and_by_the_peers() {
    let acme = Registrant::default();
    let [mut liar, peer, leaver] = Registry::federation(&acme.dns);
    let copy = |registry: &Registry, words| run(system("cp", words).current_dir(registry.path(""))).unwrap();
    liar.process = None;
    copy(&liar, "-a data backup");
    liar.start();
    leaver.operate("leave").unwrap();
    wait_for_members(&[&liar, &peer], 2);
    assert_holds(&liar.operate(AUDIT).unwrap(), "its 2 entries hold");
    let checkpoint = std::fs::read(liar.path("checkpoint")).unwrap();
    // A peer reads the votes after the log, so it has the checkpoint once it has this.
    liar.operate(&format!("expel {}", peer.key)).unwrap();
    wait_until("the peer to read the log", || {
        saip_tests::client::Client::new(peer.address).ask(saip_tests::agent::get("/votes", "")).json()[0].is_object()
    });

    // It goes back, and signs another history of the same length.
    liar.process = None;
    [&liar, &peer, &leaver].iter().for_each(|it| it.link.cut());
    std::fs::remove_dir_all(liar.path("data")).unwrap();
    copy(&liar, "-a backup data");
    liar.start();
    assert_holds(&liar.operate(AUDIT).unwrap_err(), "REWRITTEN");
    liar.operate("leave").unwrap();
    assert_holds(&liar.operate(AUDIT).unwrap_err(), "REWRITTEN");
    assert_eq!(std::fs::read(liar.path("checkpoint")).unwrap(), checkpoint);

    liar.link.heal();
    let is_accused = |it: &serde_json::Value| it["key"] == liar.key && it["fault"].to_string().contains("REWRITTEN");
    wait_until("the peer to see it", || peer.members().iter().any(is_accused));
    assert_eq!(peer.members().len(), 2);
}
