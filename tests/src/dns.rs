//! A private DNS: Knot serves and signs a root and its zones, and Unbound resolves from there.

use std::fmt::Write;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::process::{Process, free_address, run, system, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    Unsigned,
    Nsec,
    Nsec3,
    /// Signed, but not by the key that the root vouches for.
    Bogus,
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
        let in_folder = |program, arguments: &str| {
            let mut command = system(program, arguments);
            command.current_dir(folder.path());
            command
        };
        let keymgr = |arguments: String| run(&mut in_folder("keymgr", &format!("-c knot.conf {arguments}"))).unwrap();
        let all = || zones.iter().map(|(name, signing, _)| (*name, *signing)).chain([(".", Signing::Nsec)]);

        write("knot.conf", &knot_config(&folder, authority, all()));
        for (name, _) in all().filter(|(_, signing)| *signing != Signing::Unsigned) {
            keymgr(format!("{name} generate algorithm=13 ksk=yes zsk=yes"));
        }
        let apex = "$TTL 300\n@ SOA ns. admin. 1 300 300 300 300\n@ NS ns.\n";
        let mut root = format!("{apex}ns. A 127.0.0.1\n");
        for (name, signing, records) in zones {
            write(&format!("{name}.zone"), &format!("{apex}{records}\n"));
            let digest = match signing {
                Signing::Unsigned => String::new(),
                Signing::Bogus => format!("{name}. DS 1 13 2 {}", "ab".repeat(32)),
                Signing::Nsec | Signing::Nsec3 => keymgr(format!("{name} ds")),
            };
            writeln!(root, "{name}. NS ns.\n{digest}").unwrap();
        }
        write(".zone", &root);
        write("anchor", &keymgr(". dnskey".into()).replacen("DNSKEY", "IN DNSKEY", 1));
        write("unbound.conf", &unbound_config(resolver, authority, all().map(|(name, _)| name)));

        let knot = Process::start(&mut in_folder("knotd", "-c knot.conf"));
        wait_until("Knot to load its zones", || knot.log().matches("loaded, serial").count() > zones.len());
        knot.logged("server started");
        let unbound = Process::start(&mut in_folder("unbound", "-d -c unbound.conf"));
        unbound.logged("start of service");
        Self { resolver, authority, folder, servers: [knot, unbound] }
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
        let anchor = self.folder.path().join("anchor");
        format!("dns = {{ servers = ['{server}'], dnssec = '{dnssec}', trust_anchor_file = '{}' }}\n", anchor.display())
    }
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
fn unbound_config<'a>(address: SocketAddr, authority: SocketAddr, zones: impl Iterator<Item = &'a str>) -> String {
    let mut config = format!(
        "server:\n interface: 127.0.0.1@{}\n outgoing-interface: 127.0.0.1\n do-ip6: no\n do-not-query-localhost: no\n\
          username: \"\"\n chroot: \"\"\n directory: \".\"\n pidfile: \"\"\n use-syslog: no\n trust-anchor-file: anchor\n",
        address.port()
    );
    for name in zones {
        writeln!(config, "stub-zone:\n name: {name}\n stub-addr: 127.0.0.1@{}", authority.port()).unwrap();
    }
    config
}

/// What a [`Relay`] does to the traffic.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Meddling {
    #[default]
    None,
    /// Marks each answer as truncated. The relay has no TCP to try instead.
    Truncate,
    /// Asks without the DNSSEC OK bit, as many stub resolvers do.
    StripDnssec,
    Delay(Duration),
    /// Keeps each answer until the meddling is changed.
    Hold,
    /// Makes each answer a SERVFAIL.
    Fail,
    /// Changes `saip1` to `saip2` in each answer.
    Tamper,
    /// Asks for the second label in place of the first, and changes the answer's question back.
    Substitute(&'static [u8; 7], &'static [u8; 7]),
}

/// Stands before a resolver, and notes the names that are asked.
#[derive(Clone)]
pub struct Relay {
    pub address: SocketAddr,
    pub meddling: Arc<Mutex<Meddling>>,
    pub names: Arc<Mutex<Vec<String>>>,
}

impl Relay {
    pub fn start(address: SocketAddr, resolver: SocketAddr, meddling: Meddling) -> Self {
        let socket = Arc::new(UdpSocket::bind(address).unwrap());
        let relay = Self { address, meddling: Arc::new(meddling.into()), names: Arc::default() };
        let running = relay.clone();
        std::thread::spawn(move || {
            let mut packet = [0; 4096];
            while let Ok((len, client)) = socket.recv_from(&mut packet) {
                let (relay, socket, query) = (running.clone(), socket.clone(), packet[..len].to_vec());
                std::thread::spawn(move || socket.send_to(&relay.answer(query, resolver)?, client));
            }
        });
        relay
    }

    /// How often names that end in `ending` have been asked for.
    pub fn asked(&self, ending: &str) -> usize {
        self.names.lock().iter().filter(|name| name.ends_with(ending)).count()
    }

    fn answer(&self, mut query: Vec<u8>, resolver: SocketAddr) -> std::io::Result<Vec<u8>> {
        let (mut name, mut place) = (String::new(), 12);
        while let len @ 1.. = usize::from(query[place]) {
            write!(name, "{}.", String::from_utf8_lossy(&query[place + 1..=place + len])).unwrap();
            place += len + 1;
        }
        self.names.lock().push(name.to_ascii_lowercase());
        let meddling = *self.meddling.lock();
        // The OPT record follows the question, and has its flags seven bytes in.
        if let Some(flags) = query.get_mut(place + 5 + 7).filter(|_| meddling == Meddling::StripDnssec) {
            *flags = 0;
        }
        let question = query[12..place].to_vec();
        if let Meddling::Substitute(from, to) = meddling
            && query[13..].starts_with(from)
        {
            query[13..20].copy_from_slice(to);
        }
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        socket.send_to(&query, resolver)?;
        let mut answer = vec![0; 4096];
        let len = socket.recv(&mut answer)?;
        answer.truncate(len);
        match meddling {
            Meddling::Truncate => answer[2] |= 2,
            Meddling::Substitute(..) => answer[12..place].copy_from_slice(&question),
            Meddling::Hold => wait_until("the relay's release", || *self.meddling.lock() != Meddling::Hold),
            Meddling::Fail => answer[3] = answer[3] & 0xf0 | 2,
            Meddling::Delay(delay) => std::thread::sleep(delay),
            Meddling::Tamper if let Some(place) = answer.windows(5).position(|text| text == b"saip1") => {
                answer[place + 4] = b'2';
            }
            _ => {}
        }
        Ok(answer)
    }
}
