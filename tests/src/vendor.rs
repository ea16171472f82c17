//! A vendor who works with the `saip` command, and has the zone `vendor.example`.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::agent::get;
use crate::dns::{Dns, Signing};
use crate::edge::Edge;
use crate::process::{built, run};

pub const ZONE: &str = "vendor.example";
pub const ID: &str = "vendor.example.crawler.one";

pub struct Vendor(TempDir);

impl Default for Vendor {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Vendor {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `saip` in the vendor's folder. The words are split at spaces, and `~` stands for a space in a word.
    /// Its passphrase is in the file `passphrase`, and its SoftHSM is set up by `softhsm2.conf`.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(built("saip"));
        command.args(words.split_whitespace().map(|word| word.replace('~', " "))).current_dir(self.0.path());
        command.env("SAIP_PASSPHRASE_FILE", "passphrase").env("SOFTHSM2_CONF", "softhsm2.conf");
        command
    }

    pub fn try_saip(&self, words: &str) -> Result<String, String> {
        run(&mut self.command(words))
    }

    pub fn private_key(&self, file: &str) -> saip_proto::PrivateKey {
        std::fs::read_to_string(self.path(file)).unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn saip(&self, words: &str) -> String {
        self.try_saip(words).unwrap()
    }

    /// Makes a key file for [`ID`], and gives its record.
    #[track_caller]
    pub fn keygen(&self, file: &str, flags: &str) -> String {
        self.saip(&format!("keygen --id {ID} --out {file} {flags}"))
    }

    /// Makes a secret for [`ID`], and gives the `[[key]]` entry that pins it.
    #[track_caller]
    pub fn secret(&self, file: &str, flags: &str) -> String {
        self.keygen(file, flags).replace("secret_file = \"", &format!("secret_file = \"{}", self.path("").display()))
    }

    /// Like [`Self::get`], for `https://site.example` and with this body.
    #[track_caller]
    pub fn post(&self, target: &str, body: &str, words: &str) -> String {
        std::fs::write(self.path("body"), body).unwrap();
        post(target, &self.saip(&format!("sign --key {words} -d @body https://site.example{target}")), body)
    }

    /// A request for `target`, signed by `saip sign --key` with these words.
    #[track_caller]
    pub fn get(&self, target: &str, words: &str) -> String {
        get(target, &self.saip(&format!("sign --key {words} {target}")).replace('\n', "\r\n"))
    }
}

/// An edge that finds these records in the vendor's zone, and that trusts `X-Forwarded-For` from 127.0.0.2.
pub fn edge_with(records: &str, settings: &str) -> (Edge, Dns) {
    let dns = Dns::start(&[(ZONE, Signing::Unsigned, records)]);
    let settings = format!("{}listen.trusted_proxies = ['127.0.0.2']\n{settings}", dns.settings(dns.authority, "off"));
    (Edge::start(&settings), dns)
}

/// The request with more header lines, each with its line ending.
pub fn with_lines(request: &str, lines: &str) -> String {
    request.replacen("\r\n", &format!("\r\n{lines}"), 1)
}

/// `lines` are more headers, as a signer prints them.
pub fn post(target: &str, lines: &str, body: &str) -> String {
    format!(
        "POST {target} HTTP/1.1\r\nHost: site.example\r\nContent-Length: {}\r\n{}\r\n{body}",
        body.len(),
        lines.replace('\n', "\r\n")
    )
}
