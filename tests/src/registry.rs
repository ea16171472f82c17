//! Running `saip-registry`s, and a vendor that has registered.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use saip_proto::PrivateKey;
use saip_proto::registry::{Action, Blob, Envelope, Request};
use serde_json::Value;
use tempfile::TempDir;

use crate::client::{Client, Reply};
use crate::dns::{Dns, Signing};
use crate::link::Link;
use crate::process::{Process, built, free_address, run};
use crate::vendor::{Vendor, ZONE, post};
use crate::{agent, tls};

pub struct Registry {
    pub key: String,
    pub address: SocketAddr,
    /// The way by which its peers reach it.
    pub link: Link,
    pub process: Option<Process>,
    pub flags: String,
    folder: TempDir,
}

/// A vendor whose `vendor.key` is in DNS as its `re-key`.
pub struct Registrant {
    pub vendor: Vendor,
    pub dns: Dns,
}

impl Registry {
    /// It has a key, and does not run yet.
    pub fn new(dns: &Dns, flags: &str) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        std::fs::write(folder.path().join("tls.crt"), tls::IDENTITY.cert.pem()).unwrap();
        std::fs::write(folder.path().join("tls.key"), tls::IDENTITY.signing_key.serialize_pem()).unwrap();
        let key = run(Command::new(built("saip-registry")).args(["key", "--data", "data"]).current_dir(&folder));
        let flags = format!("--dns {} --dnssec off --ca-file tls.crt {flags}", dns.authority);
        Self { key: key.unwrap().trim().into(), address, link: Link::to(address), process: None, flags, folder }
    }

    /// Its founders, running.
    pub fn federation<const N: usize>(dns: &Dns) -> [Self; N] {
        let mut all = [(); N].map(|()| Self::new(dns, ""));
        let founders = all.each_ref().map(|one| format!(" --founder {}@{}", one.key, one.public_url())).concat();
        for one in &mut all {
            one.flags += &founders;
            one.start();
        }
        all
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(built("saip-registry"));
        command.args(format!("run --listen {} --data data {}", self.address, self.flags).split_whitespace());
        command.current_dir(&self.folder);
        command
    }

    /// If it is running, that ends with SIGKILL first.
    pub fn start(&mut self) {
        self.process = None;
        self.process.insert(Process::start(&mut self.command())).logged("listening on");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn url(&self) -> String {
        format!("http{}://{}", if self.flags.contains("--tls-key") { "s" } else { "" }, self.address)
    }

    pub fn public_url(&self) -> String {
        format!("http://{}", self.link.address)
    }

    /// An edge's setting for it. `more` starts with a comma.
    pub fn setting(&self, more: &str) -> String {
        format!("registry = [{{ url = '{}', public = '{}', ca_file = 'tls.crt'{more} }}]\n", self.url(), self.key)
    }

    /// The start of a `saip` command line for it.
    pub fn words(&self) -> String {
        format!("registry --registry {} --ca-file {}", self.url(), self.path("tls.crt").display())
    }

    /// Runs a `saip registry` command as its operator.
    pub fn operate(&self, words: &str) -> Result<String, String> {
        let words = format!("{} --key data/registry.key {words}", self.words());
        run(Command::new(built("saip")).args(words.split_whitespace()).current_dir(&self.folder))
    }

    pub fn members(&self) -> Vec<Value> {
        self.operate("members").unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn lookup(&self, id: &str) -> Value {
        serde_json::from_str(&self.operate(&format!("lookup {id}")).unwrap()).unwrap()
    }

    /// A fresh request for it, in JSON.
    pub fn request(&self, action: Value) -> Request {
        let nonce = Blob(std::iter::repeat_with(|| fastrand::u8(..)).take(16).collect());
        let action: Action = serde_json::from_value(action).unwrap();
        Request { registry: self.key.parse().unwrap(), ts: agent::now(), nonce, action }
    }

    pub fn send(&self, request: &Request, key: &PrivateKey) -> Reply {
        self.post(&request.action.name(), &serde_json::to_string(&Envelope::sign(request, key)).unwrap())
    }

    pub fn post(&self, path: &str, body: &str) -> Reply {
        Client::new(self.address).ask(post(&format!("/{path}"), "", body))
    }
}

impl Default for Registrant {
    fn default() -> Self {
        let vendor = Vendor::default();
        vendor.keygen("vendor.key", "");
        let record = format!("_saip TXT \"v=saip1; re-key={}\"", vendor.private_key("vendor.key").public_key());
        Self { dns: Dns::start(&[(ZONE, Signing::Unsigned, &record)]), vendor }
    }
}

impl Registrant {
    /// A registry of its own, at which it has registered with these flags.
    pub fn registry(&self, flags: &str, registration: &str) -> Registry {
        let mut registry = Registry::new(&self.dns, flags);
        registry.start();
        self.at(&registry, &format!("register {ZONE} {registration}")).unwrap();
        registry
    }

    /// Runs a `saip registry` command with the vendor's key.
    pub fn at(&self, registry: &Registry, words: &str) -> Result<String, String> {
        self.vendor.try_saip(&format!("{} --key vendor.key {words}", registry.words()))
    }

    /// Makes and enrols a key file for each name, whose id is `vendor.example.crawler.NAME`.
    pub fn enrol(&self, registry: &Registry, names: &[&str], flags: &str) {
        for name in names {
            self.vendor.saip(&format!("keygen --id {ZONE}.crawler.{name} --out {name} {flags}"));
        }
        self.write_enrolments(&names.join(" "));
        self.at(registry, "enrol lines").unwrap();
    }

    /// Writes the file `lines` for these key files.
    pub fn write_enrolments(&self, files: &str) {
        std::fs::write(self.vendor.path("lines"), self.vendor.saip(&format!("enrolment {files}"))).unwrap();
    }

    /// An edge's settings for this DNS and that registry.
    pub fn settings(&self, registry: &Registry, more: &str) -> String {
        self.dns.settings(self.dns.authority, "off") + &registry.setting(more)
    }
}
