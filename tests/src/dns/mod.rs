//! A private DNS: Knot serves and signs a root and its zones, and Unbound resolves from there.

mod relay;

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::Path;

pub use relay::{Meddling, Relay};
use tempfile::TempDir;

use crate::process::{Process, free_address, run, system, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    Unsigned,
    Nsec,
    Nsec3,
    /// Signed, but not by the key that the root vouches for.
    Bogus,
    /// Signed by RSA, with a key-signing and a zone-signing key, while its parent says that it is unsigned.
    Island,
}

pub struct Dns {
    /// Unbound, which validates.
    pub resolver: SocketAddr,
    /// Knot, which answers for every zone itself.
    pub authority: SocketAddr,
    folder: TempDir,
    servers: [Process; 2],
}

impl Dns {
    /// Each zone is its name, how it is signed, and its records in zone-file form.
    pub fn start(zones: &[(&str, Signing, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (authority, resolver) = (free_address(), free_address());
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let keymgr = |arguments: String| keymgr(folder.path(), &arguments);
        let all = || zones.iter().map(|(name, signing, _)| (*name, *signing)).chain([(".", Signing::Nsec)]);

        write("knot.conf", &knot_config(&folder, authority, all()));
        for (name, signing) in all() {
            let keys: &[_] = match signing {
                Signing::Unsigned => &[],
                Signing::Island => &["algorithm=8 size=2048 ksk=yes zsk=no", "algorithm=8 size=2048 ksk=no zsk=yes"],
                _ => &["algorithm=13 ksk=yes zsk=yes"],
            };
            for key in keys {
                keymgr(format!("{name} generate {key}"));
            }
        }
        let apex = "$TTL 300\n@ SOA ns. admin. 1 300 300 300 300\n@ NS ns.\n";
        let mut texts: Vec<_> = zones.iter().map(|(name, _, records)| (*name, format!("{apex}{records}\n"))).collect();
        texts.push(("", format!("{apex}ns. A 127.0.0.1\n")));
        for (name, signing, _) in zones {
            let digest = match signing {
                Signing::Unsigned | Signing::Island => String::new(),
                Signing::Bogus => format!("{name}. DS 1 13 2 {}", "ab".repeat(32)),
                Signing::Nsec | Signing::Nsec3 => keymgr(format!("{name} ds")),
            };
            let above = texts.iter_mut().filter(|(zone, _)| zone.is_empty() || name.ends_with(&format!(".{zone}")));
            let (_, parent) = above.max_by_key(|(zone, _)| zone.len()).unwrap();
            writeln!(parent, "{name}. NS ns.\n{digest}").unwrap();
        }
        texts.iter().for_each(|(name, text)| write(&format!("{name}.zone"), text));
        write("anchor", &keymgr(". dnskey".into()).replacen("DNSKEY", "IN DNSKEY", 1));
        write("unbound.conf", &unbound_config(authority, all().map(|(name, _)| name)));

        let knot = Process::start(system("knotd", "-c knot.conf").current_dir(folder.path()));
        wait_until("Knot to load its zones", || knot.log().matches("loaded, serial").count() > zones.len());
        knot.logged("server started");
        let unbound = start_unbound(folder.path(), &format!("127.0.0.1@{}", resolver.port()), "");
        Self { resolver, authority, folder, servers: [knot, unbound] }
    }

    /// One more Unbound, on an interface such as `127.0.0.1@53`, and with these lines in its `server` clause.
    pub fn another_resolver(&self, interface: &str, options: &str) -> Process {
        start_unbound(self.folder.path(), interface, options)
    }

    /// The `dnskey` or `ds` records of a zone's key-signing key, as Knot prints them.
    pub fn anchor(&self, zone: &str, kind: &str) -> String {
        keymgr(self.folder.path(), &format!("{zone} {kind}"))
    }

    /// Replaces the records of an unsigned zone, and waits until Knot serves them.
    pub fn publish(&self, zone: &str, records: &str) {
        let loads = || self.servers[0].log().matches("loaded, serial").count();
        let (before, path) = (loads(), self.folder.path().join(format!("{zone}.zone")));
        std::fs::write(
            path,
            format!("$TTL 300\n@ SOA ns. admin. {} 300 300 300 300\n@ NS ns.\n{records}\n", before + 1),
        )
        .unwrap();
        run(system("knotc", &format!("-c knot.conf -f zone-reload {zone}")).current_dir(self.folder.path())).unwrap();
        wait_until("Knot to load the zone", || loads() > before);
    }

    /// The edge's settings for asking `server`, with this root's key as the trust anchor.
    pub fn settings(&self, server: SocketAddr, dnssec: &str) -> String {
        self.settings_for_all(&[server], dnssec)
    }

    pub fn settings_for_all(&self, servers: &[SocketAddr], dnssec: &str) -> String {
        let servers: Vec<_> = servers.iter().map(SocketAddr::to_string).collect();
        let anchor = self.folder.path().join("anchor");
        format!("dns = {{ servers = {servers:?}, dnssec = '{dnssec}', trust_anchor_file = {anchor:?} }}\n")
    }
}

fn keymgr(folder: &Path, arguments: &str) -> String {
    run(system("keymgr", &format!("-c knot.conf {arguments}")).current_dir(folder)).unwrap()
}

fn start_unbound(folder: &Path, interface: &str, options: &str) -> Process {
    let config = format!("include: unbound.conf\nserver:\n interface: {interface}\n {options}\n");
    std::fs::write(folder.join(interface), config).unwrap();
    let unbound = Process::start(system("unbound", &format!("-d -c {interface}")).current_dir(folder));
    unbound.logged("start of service");
    unbound
}

fn knot_config<'a>(folder: &TempDir, address: SocketAddr, zones: impl Iterator<Item = (&'a str, Signing)>) -> String {
    let (folder, port) = (folder.path().display(), address.port());
    let mut config = format!(
        "server:\n  rundir: {folder}\n  listen: 127.0.0.1@{port}\n\
         log:\n  - target: stderr\n    any: info\n\
         database:\n  storage: {folder}\n\
         policy:\n  - id: nsec\n    manual: on\n  - id: nsec3\n    manual: on\n    nsec3: on\n\
         template:\n  - id: default\n    storage: {folder}\n\
         zone:\n"
    );
    for (name, signing) in zones {
        writeln!(config, "  - domain: {name}").unwrap();
        if signing != Signing::Unsigned {
            let policy = if signing == Signing::Nsec3 { "nsec3" } else { "nsec" };
            writeln!(config, "    dnssec-signing: on\n    dnssec-policy: {policy}").unwrap();
        }
    }
    config
}

/// Every zone is a stub, the root too, so that Unbound asks nobody but Knot.
fn unbound_config<'a>(authority: SocketAddr, zones: impl Iterator<Item = &'a str>) -> String {
    let mut config = String::from(
        "server:\n outgoing-interface: 127.0.0.1\n do-ip6: no\n do-not-query-localhost: no\n\
          username: \"\"\n chroot: \"\"\n directory: \".\"\n pidfile: \"\"\n use-syslog: no\n trust-anchor-file: anchor\n\
          local-zone: 2.0.192.in-addr.arpa. nodefault\n",
    );
    for name in zones {
        writeln!(config, "stub-zone:\n name: {name}\n stub-addr: 127.0.0.1@{}", authority.port()).unwrap();
    }
    config
}
