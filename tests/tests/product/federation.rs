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
    let key = liar.key.clone();
    let is_accused = |it: &serde_json::Value| it["key"] == key && it["fault"].to_string().contains("REWRITTEN");
    wait_until("the peer to see it", || peer.members().iter().any(is_accused));
    assert_eq!(peer.members().len(), 2);

    // From a backup, it can learn the true history again.
    liar.process = None;
    std::fs::remove_dir_all(liar.path("data")).unwrap();
    copy(&liar, "-a backup data");
    peer.link.heal();
    liar.start();
    wait_until("the fault to clear", || !peer.members().iter().any(is_accused));
}

#[test]
fn a_member_that_leaves_takes_no_revocation_with_it() {
    let acme = Registrant::default();
    let [leaver, mut away] = Registry::federation(&acme.dns);
    away.process = None;
    let ids: Vec<_> = (0..1700).map(|number| format!("{ZONE}.crawler.n{number}")).collect();
    acme.at(&leaver, &format!("register {ZONE}")).unwrap();
    acme.at(&leaver, &format!("revoke {}", ids.join(" "))).unwrap();
    leaver.operate("leave").unwrap();
    away.start();
    wait_for_members(&[&away], 1);
    assert_eq!(away.lookup(&ids[1699])["is_revoked"], true);
}

#[test]
fn a_lone_registry_can_name_its_url_and_a_newcomer_needs_no_founder_to_be_left() {
    let acme = Registrant::default();
    let mut founder = acme.registry("", "");
    let founded = format!(" --founder {}@{}", founder.key, founder.public_url());
    founder.flags += &founded;
    founder.start();
    let admitted_by = |member: &Registry, flags: &str| {
        let mut newcomer = Registry::new(&acme.dns, &format!("{founded} {flags}"));
        newcomer.start();
        member.operate(&format!("admit {} {}", newcomer.key, newcomer.public_url())).unwrap();
        newcomer
    };
    let heir = admitted_by(&founder, "");
    acme.at(&founder, &format!("revoke {ID}")).unwrap();
    founder.operate("leave").unwrap();
    wait_until("the founder to be gone", || heir.members().iter().all(|member| member["key"] == heir.key));
    founder.process = None;
    assert_holds(
        &run(founder.command().args(["--founder", &format!("{}@http://a.example", heir.key)])).unwrap_err(),
        "never rewritten",
    );

    let newcomer = admitted_by(&heir, &format!("--peer {}@{}", heir.key, heir.public_url()));
    wait_until("the revocation", || newcomer.lookup(ID)["is_revoked"] == true);
}
