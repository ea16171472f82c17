//! Interfaces that refuse native XDP, and hooks that another program holds.

use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::namespace::{CLIENT, CLIENT_V6, Namespace, SERVER, SERVER_V6, Wire};
use saip_tests::peer::interpreter;
use saip_tests::process::Process;
use saip_tests::site::{Site, bpftool};

use super::{NO_ANSWERS, XDP, assert_dropped};
use crate::assert_holds;

/// Blocks an id, sees it dropped and its neighbour served, and gives [`Site::dropped`].
fn drop_one(site: &Site) -> [u64; 2] {
    site.edge.command(&format!("block {ROGUE}"));
    assert_dropped(&mut site.edge.client(), signed(ROGUE));
    assert_eq!(site.edge.verdict(signed(GOOD)), "200 pass");
    site.dropped()
}

#[test]
fn a_jumbo_mtu_is_enforced_on_in_whichever_mode_the_driver_allows() {
    let wire = Wire::default();
    wire.server.ip("link set eth0 mtu 9000");
    wire.client.ip("link set eth0 mtu 9000");
    assert_eq!(drop_one(&Site::on(wire, &format!("{XDP}{NO_ANSWERS}"))), [1, 0]);
}

/// A macvlan stands for the bonds and VLAN devices, which not every kernel is built with.
#[test]
fn a_device_without_native_xdp_gets_generic_mode_and_the_reason() {
    let wire = Wire::default();
    for command in [
        "address flush eth0",
        "link add upper link eth0 type macvlan",
        &format!("address add {SERVER}/24 dev upper"),
        "link set upper up",
        "link set eth0 arp off",
    ] {
        wire.server.ip(command);
    }
    let site = Site::on(wire, &format!("kernel.interfaces = ['upper']\n{NO_ANSWERS}"));
    assert_holds(&site.edge.process.logged("generic mode"), "its driver has no native XDP");
    assert_holds(&site.edge.command("status"), "XDP on upper: generic (its driver has no native XDP");
    assert_eq!(drop_one(&site), [1, 0]);
}

/// A TUN device is framed as WireGuard's is, which not every kernel is built with.
#[test]
fn a_device_without_an_ethernet_header_is_enforced_on_and_one_of_another_kind_is_named() {
    let (server, client) = (Namespace::default(), Namespace::default());
    let tunnel = server.run(|| Process::start(interpreter("tests/peers/tun.py").args(["eth0", "far"])));
    tunnel.logged("the tunnel is");
    server.ip(&format!("link set far netns {}", client.holder()));
    for (side, name, v4, v6) in [(&server, "eth0", SERVER, SERVER_V6), (&client, "far", CLIENT, CLIENT_V6)] {
        side.ip(&format!("address add {v4}/24 dev {name}"));
        side.ip(&format!("address add {v6}/48 dev {name} nodad"));
        side.ip(&format!("link set {name} up"));
    }
    let settings = format!("kernel.mode = 'auto'\nkernel.interfaces = ['eth0', 'odd']\n{NO_ANSWERS}");
    let site = Site::on(Wire { server, client }, &settings);
    assert_eq!(drop_one(&site), [1, 0]);
    assert_dropped(&mut site.client(CLIENT_V6), signed(ROGUE));
    assert_eq!(site.dropped(), [2, 0]);
    assert_holds(&site.edge.command("status"), "XDP on odd: off (its packets are neither Ethernet nor bare IP");
}

/// The other program is that of an edge with no rules.
#[test]
fn a_hook_that_is_held_is_left_to_its_holder() {
    let other = Site::start(XDP);
    let program = other.xdp_program().unwrap();
    let wire = Wire::default();
    wire.server.run(|| bpftool(&format!("net attach xdp id {program} dev eth0")));
    let site = Site::on(wire, &format!("{XDP}{NO_ANSWERS}kernel.mode = 'auto'"));
    assert_holds(&site.edge.command("status"), "XDP on eth0: off (another XDP program holds the interface)");
    assert_eq!((drop_one(&site), site.xdp_program()), ([0, 1], Some(program)));
}

#[test]
fn a_hook_that_is_taken_later_is_noticed_and_not_taken_back() {
    let other = Site::start(XDP);
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}"));
    let (ours, theirs) = (site.xdp_program().unwrap(), other.xdp_program().unwrap());
    let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", site.edge.process.id())).unwrap().flatten();
    let reports: String = descriptors.filter_map(|entry| std::fs::read_to_string(entry.path()).ok()).collect();
    let link = reports.lines().find_map(|line| line.strip_prefix("link_id:")).unwrap();
    assert_ne!(ours, theirs);

    bpftool(&format!("link detach id {link}"));
    site.wire.server.run(|| bpftool(&format!("net attach xdp id {theirs} dev eth0")));
    site.edge.process.logged("XDP is off eth0");
    assert_holds(&site.edge.command("status"), "another program has taken its XDP hook");
    assert_eq!((drop_one(&site), site.xdp_program()), ([0, 1], Some(theirs)));
}
