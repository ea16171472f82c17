//! The guest, and the servers beside it: DNS for `example`, and a certificate authority.

use std::fs::{self, File};
use std::path::{Path, PathBuf, absolute};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::command::command;

pub const FOLDER: &str = "target/cluster";
/// The files in `xtask/guest` have these addresses too.
pub const HOST: &str = "10.88.0.1";
pub const GUEST: &str = "10.88.0.2";
/// Its key is in DNS, and is good for any instance.
pub const AGENT: &str = "acme.example.crawler.a";
/// For anything to come about. In software, the guest is slow.
const PATIENCE: Duration = Duration::from_mins(3);

pub struct Lab {
    folder: PathBuf,
    /// Where commands are looked for.
    path: String,
}

impl Lab {
    /// The guest can be reached when this returns. All of it ends with the process.
    pub fn start(programs: &Path) -> Result<Self> {
        let (target, path) = (absolute("target")?, std::env::var("PATH")?);
        let path = format!("{}:{1}/kubernetes/bin:{1}/helm/bin:{path}:/usr/sbin", programs.display(), target.display());
        let lab = Self { folder: absolute(FOLDER)?, path };
        lab.host(&format!(
            "ip link set lo up; ip tuntap add guest mode tap; ip address add {HOST}/24 dev guest; ip link set guest up
             echo nameserver 127.0.0.1 > resolv.conf; mount --bind resolv.conf /etc/resolv.conf"
        ))?;
        lab.start_dns()?;
        lab.start_authority()?;
        // In software, which needs no access to KVM. The chart's two pods ask for three processors.
        lab.spawn(
            "qemu",
            "qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem,+rdrand,+aes,+pclmulqdq -smp 3 -m 4G -nodefaults \
             -display none -no-reboot -serial stdio -kernel vmlinuz \
             -append 'root=/dev/nvme0n1 rw rootwait init=/lib/systemd/systemd console=ttyS0 net.ifnames=0 mitigations=off' \
             -drive id=disk,file=disk,format=raw,if=none,cache=unsafe -device nvme,drive=disk,serial=guest \
             -netdev tap,id=link,ifname=guest,script=no,downscript=no -device virtio-net-pci,netdev=link,romfile=",
        )?;
        lab.until("the guest has started", || lab.guest("curl --silent --fail 127.0.0.1:3000"))?;
        lab.guest(&format!("echo '{}' > /etc/ssl/certs/ca-certificates.crt", lab.host("cat pebble.crt root.crt")?))?;
        Ok(lab)
    }

    /// Runs a script beside the guest, and gives what it prints.
    pub fn host(&self, script: &str) -> Result<String> {
        finish(&mut self.shell(script), script)
    }

    /// Runs a script in the guest as root, and gives what it prints, also as errors.
    pub fn guest(&self, script: &str) -> Result<String> {
        let options = "-F none -i ssh-key -o IdentitiesOnly=yes -o IdentityAgent=none -o BatchMode=yes \
            -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=error -o ConnectTimeout=5";
        let mut ssh = command("ssh", &format!("{options} root@{GUEST}"));
        ssh.arg(format!("set -e; exec 2>&1; export PATH=/usr/local/bin:/usr/sbin:/usr/bin\n{script}"));
        finish(ssh.current_dir(&self.folder), script)
    }

    /// Starts a program beside the guest. What it prints goes to `NAME.log`.
    pub fn spawn(&self, name: &str, line: &str) -> Result<std::process::Child> {
        let log = File::create(self.folder.join(format!("{name}.log")))?;
        Ok(self.shell(&format!("exec {line}")).stdout(log.try_clone()?).stderr(log).spawn()?)
    }

    pub fn write(&self, name: &str, text: impl ToString) -> Result<()> {
        Ok(fs::write(self.folder.join(name), text.to_string())?)
    }

    pub fn until<T>(&self, what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            match attempt() {
                Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(500)),
                result => {
                    return result.with_context(|| format!("waited in vain until {what}")).inspect(|_| passed(what));
                }
            }
        }
    }

    /// `plugins` are further lines for CoreDNS, which notices them by itself.
    pub fn configure_dns(&self, plugins: &str) -> Result<()> {
        self.write("Corefile", format!(". {{\nreload 2s 1s\n{plugins}\nfile zone\n}}\n"))
    }

    fn start_dns(&self) -> Result<()> {
        let key = self.host(&format!("saip keygen --id {AGENT} --vendor-wide --out agent.key | grep ' IN TXT '"))?;
        let sites = format!("site.example. 60 A {GUEST}\nshop.example. 60 A {GUEST}");
        self.write(
            "zone",
            format!(". 60 SOA ns.example. admin.example. 1 60 60 60 60\n. 60 NS ns.example.\n{sites}\n{key}\n"),
        )?;
        self.configure_dns("")?;
        self.spawn("coredns", "coredns").map(drop)
    }

    /// The root of what it issues is in `root.crt`.
    fn start_authority(&self) -> Result<()> {
        self.host(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout pebble.key -out pebble.crt \
             -subj /CN=pebble -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{HOST}"
        ))?;
        let settings = json!({
            "listenAddress": format!("{HOST}:14000"), "managementListenAddress": format!("{HOST}:15000"),
            "certificate": "pebble.crt", "privateKey": "pebble.key", "httpPort": 80, "tlsPort": 443,
        });
        self.write("pebble.json", json!({ "pebble": settings }))?;
        self.spawn("pebble", "env PEBBLE_VA_NOSLEEP=1 pebble -config pebble.json -dnsserver 127.0.0.1:53")?;
        let fetch = format!("curl --silent --fail --cacert pebble.crt --output root.crt https://{HOST}:15000/roots/0");
        self.until("the certificate authority answers", || self.host(&fetch)).map(drop)
    }

    /// It has none of the user's proxies or clusters.
    fn shell(&self, script: &str) -> Command {
        let mut shell = command("sh", "-ec");
        shell.arg(script).current_dir(&self.folder).stdin(Stdio::null()).env_clear();
        shell.env("PATH", &self.path).env("HOME", &self.folder).env("KUBECONFIG", self.folder.join("kubeconfig"));
        shell
    }
}

/// Fails unless a text holds another.
pub fn holds(text: String, part: &str) -> Result<String> {
    ensure!(text.contains(part), "{part:?} is not in:\n{text}");
    Ok(text)
}

pub fn equals(text: String, expected: &str) -> Result<()> {
    ensure!(text == expected, "expected {expected:?}, but got {text:?}");
    Ok(())
}

pub fn passed(what: &str) {
    eprintln!("ok: {what}");
}

fn finish(command: &mut Command, script: &str) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    let [printed, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    ensure!(output.status.success(), "`{script}` failed with {}:\n{printed}\n{errors}", output.status);
    Ok(printed)
}
