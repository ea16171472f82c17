//! The system's resolvers. The daemon has a network and an `/etc` of its own.

use saip_tests::agent::signed_with;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Setup;
use saip_tests::namespace::Namespace;
use saip_tests::origin;

use super::txt;
use crate::assert_each;

#[test]
fn resolv_conf_is_followed_as_it_changes() {
    let network = Namespace::default();
    network.ip("address add fe80::53/64 dev lo nodad");
    network.enter();
    let dns = Dns::start(&[("vendor.example", Signing::Nsec, &txt("*._saip", 2))]);
    let _resolvers = [
        dns.another_resolver("127.0.0.2@53", ""),
        dns.another_resolver("127.0.0.3@53", "do-udp: no"),
        dns.another_resolver("fe80::53%lo@53", "do-ip6: yes\n access-control: fe80::/10 allow"),
    ];
    let mut setup = Setup::new(&origin::echo(), &(dns.settings_for_all(&[], "validate") + "kernel.mode = 'off'"));
    let etc = setup.path("etc");
    std::fs::create_dir(&etc).unwrap();
    let script = format!(r#"mount --bind {etc:?} /etc && exec "$@""#);
    setup.wrapper = ["unshare", "--mount", "sh", "-c", &script, "sh"].map(String::from).into();
    let edge = setup.start();

    let mut instances = 0..;
    let mut verdict = || edge.verdict(signed_with(2, &format!("vendor.example.t.{}", instances.next().unwrap())));
    let files: [&[u8]; _] = [
        b"nameserver 127.0.0.2\n",
        b"search a..b -\nnameserver 127.0.0.2",
        b"# caf\xe9\r\nnameserver dns.example\r\noptions ndots:x\r\nnameserver 127.0.0.2;ours\r\n",
        b"nameserver 127.0.0.8\nnameserver 127.0.0.9\nnameserver 127.0.0.2\n",
        b"nameserver 127.0.0.3\noptions edns0 use-vc\n",
        b"nameserver fe80::53%lo\n",
    ];
    assert_each(files, &["503 temperror, then 200 pass"], |text| {
        let without = verdict();
        std::fs::write(etc.join("new"), text).unwrap();
        std::fs::rename(etc.join("new"), etc.join("resolv.conf")).unwrap();
        let with = verdict();
        std::fs::remove_file(etc.join("resolv.conf")).unwrap();
        format!("{without}, then {with}")
    });
    edge.process.logged("/etc/resolv.conf names no resolver");
    let _local = dns.another_resolver("127.0.0.1@53", "");
    assert_eq!(verdict(), "200 pass");
}
