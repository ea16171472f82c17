//! `saip-edge demo`: the real edge between a small origin and real agents, with its keys from DNS.

pub mod dns;
mod visitors;
mod web;

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use futures_util::future::join_all;
use http::Response;
use saip_limits::clock::Now;
use saip_limits::random_bytes;
use saip_policy::{ActionSpec, Verb};
use saip_proto::{AgentId, Context, KeyFile, KeyProof, PrivateKey, Record, Stamp};
use tokio::signal::unix::{SignalKind, signal};
use visitors::{GOOGLEBOT, GPTBOT, IMPOSTOR};

use crate::admin;
use crate::admin::protocol::Command;
use crate::config;
use crate::daemon::{Daemon, local_runtime};
use crate::output::say;

const TARGET: &str = "/api/v1/data?page=2";
const FLOOD: usize = 50;

/// Three instances that share their vendor's key, and one with a record of its own.
const GOOD: &str = "acme.example.crawler.nyc-042";
const ROGUE: &str = "acme.example.crawler.ams-007";
const HASTY: &str = "acme.example.crawler.sfo-113";
const CERTIFIED: &str = "acme.example.backup.lon-001";

struct Demo {
    daemon: Daemon,
    edge: SocketAddr,
    config_path: PathBuf,
    admin_socket: PathBuf,
    vendor_key: PrivateKey,
    instance_key: PrivateKey,
}

pub fn run(stays: bool) -> Result<()> {
    let folder = [std::env::temp_dir(), "/dev/shm".into(), ".".into()]
        .iter()
        .find_map(|parent| tempfile::Builder::new().prefix("saip-demo-").tempdir_in(parent).ok())
        .context("the edge needs a folder for its state; set TMPDIR to one that this user can write")?;
    local_runtime()?.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let demo = Demo::start(folder.path()).await?;
        demo.crawlers().await?;
        demo.tour().await?;
        demo.flood().await?;
        demo.dashboard(stays).await?;
        if stays {
            demo.suggest(folder.path())?;
            tokio::select! {
                () = visitors::keep_visiting(demo.edge) => {}
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }
        demo.daemon.stop().await
    })
}

impl Demo {
    async fn start(folder: &Path) -> Result<Self> {
        let [vendor_key, instance_key] = [(); 2].map(|()| new_key());
        let records = [("_saip.acme.example.", &vendor_key), ("backup-lon-001._saip.acme.example.", &instance_key)]
            .map(|(name, key)| (name.to_owned(), Record::for_key(key.public_key()).to_string()));
        let (dns, origin) = (dns::start(records.to_vec()).await?, web::start_origin().await?);

        let config_path = folder.join("saip-edge.toml");
        let text = format!(
            "{}\n[[listen]]\naddress = \"127.0.0.1:0\"\nupstream = \"http://{origin}\"\n\n\
             [dns]\nservers = [\"{dns}\"]\ndnssec = \"off\"\n\n\
             [robots]\nmode = \"enforce\"\n\n[admin]\ndashboard = \"127.0.0.1:0\"\n",
            visitors::CRAWLERS
        );
        std::fs::write(&config_path, text)?;
        let config = config::load(&config_path)?;
        let daemon = Daemon::start(&config, false).await?;
        let edge = daemon.control.status().listeners[0].address;

        say(format_args!(
            "saip-edge is at http://{edge}, in front of an origin at {origin}.\nA DNS server at {dns} holds:"
        ))?;
        records.iter().try_for_each(|(name, text)| say(format_args!("  {name} TXT \"{text}\"")))?;
        Ok(Self { daemon, edge, config_path, admin_socket: config.admin_socket, vendor_key, instance_key })
    }

    async fn crawlers(&self) -> Result<()> {
        say("\nMost bots do not sign. They are named by their User-Agent, and confirmed by their address.")?;
        describe("GPTBot", GPTBOT.get(self.edge, TARGET).await, "partial")?;
        describe("impostor", IMPOSTOR.get(self.edge, TARGET).await, "unproven_claim")?;
        describe("disallowed", GOOGLEBOT.get(self.edge, "/private/notes").await, "blocked")?;

        let throttle = ActionSpec {
            rate: Some("30/min".into()),
            burst: Some(NonZeroU32::MIN),
            ..ActionSpec::plain(Verb::Throttle)
        };
        self.add_rule("throttle GPTBot --rate 30/min --burst 1".into(), "GPTBot", throttle).await?;
        describe("in its rate", GPTBOT.get(self.edge, TARGET).await, "partial")?;
        describe("too fast", GPTBOT.get(self.edge, TARGET).await, "throttled")?;
        describe("Googlebot", GOOGLEBOT.get(self.edge, TARGET).await, "partial")
    }

    async fn dashboard(&self, stays: bool) -> Result<()> {
        let address = self.daemon.control.status().dashboard.context("there is no dashboard")?;
        let page = web::get(Ipv4Addr::LOCALHOST, address, "/", None).await?;
        ensure!(page.body().contains("crawler:GPTBot"), "the dashboard should have shown GPTBot");
        let hint = if stays { "Visitors keep coming, so open it now" } else { "To open it, run the demo with --stay" };
        say(format_args!("\nThe dashboard at http://{address}/ shows who has called. {hint}."))
    }

    async fn tour(&self) -> Result<()> {
        say("\nA bot that signs is known down to the single instance.")?;
        let by_vendor = |id| sign(&self.vendor_key, id, KeyProof::Published);
        let valid = by_vendor(GOOD)?;
        self.show("anonymous", None, "anonymous").await?;
        self.show("valid", Some(&valid), "pass").await?;
        self.show("rcert", Some(&sign(&self.instance_key, CERTIFIED, KeyProof::OneTime(&new_key()))?), "pass").await?;
        self.show("forged", Some(&sign(&new_key(), GOOD, KeyProof::Published)?), "sig_invalid").await?;
        self.show("replayed", Some(&valid), "nonce_reused").await?;

        self.add_rule(format!("block {ROGUE}"), ROGUE, ActionSpec::plain(Verb::Block)).await?;
        self.show("blocked", Some(&by_vendor(ROGUE)?), "blocked").await?;
        self.show("neighbour", Some(&by_vendor(GOOD)?), "pass").await?;

        let throttle = ActionSpec { rate: Some("1/min".into()), ..ActionSpec::plain(Verb::Throttle) };
        self.add_rule(format!("throttle {HASTY} --rate 1/min"), HASTY, throttle).await?;
        self.show("in its rate", Some(&by_vendor(HASTY)?), "pass").await?;
        self.show("throttled", Some(&by_vendor(HASTY)?), "throttled").await
    }

    async fn flood(&self) -> Result<()> {
        say(format_args!("\n{ROGUE} now sends {FLOOD} requests at once."))?;
        let headers =
            (0..FLOOD).map(|_| sign(&self.vendor_key, ROGUE, KeyProof::Published)).collect::<Result<Vec<_>>>()?;
        let requests =
            headers.iter().map(|header| tokio::time::timeout(Duration::from_secs(10), self.get(Some(header))));
        let answered = join_all(requests)
            .await
            .iter()
            .filter(|answer| matches!(answer, Ok(Ok(answer)) if answer.status() == 403))
            .count();
        let status = self.daemon.control.status();
        match status.kernel {
            Some(kernel) => say(format_args!(
                "The daemon answered {answered} with 403, and the kernel dropped {}.",
                kernel.socket_filter.dropped_requests
            ))?,
            None => {
                let reason = status.kernel_off.unwrap_or_default();
                say(format_args!(
                    "The daemon answered {answered} with 403. The kernel programs are not loaded: {reason}."
                ))?;
            }
        }
        self.show("neighbour", Some(&sign(&self.vendor_key, GOOD, KeyProof::Published)?), "pass").await
    }

    async fn get(&self, saip: Option<&str>) -> Result<Response<String>> {
        web::get(Ipv4Addr::LOCALHOST, self.edge, TARGET, saip.map(|value| ("saip", value))).await
    }

    async fn show(&self, label: &str, header: Option<&str>, expected: &str) -> Result<()> {
        describe(label, self.get(header).await, expected)
    }

    async fn add_rule(&self, words: String, subject: &str, rule: ActionSpec) -> Result<()> {
        say(format_args!("\n$ saip-edge {words}"))?;
        let (socket, command) =
            (self.admin_socket.clone(), Command::Add { subject: subject.into(), rule, for_ms: None });
        tokio::task::spawn_blocking(move || admin::ask(&socket, &command)).await?.map(drop)
    }

    fn suggest(&self, folder: &Path) -> Result<()> {
        let key_path = folder.join("agent.key");
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&key_path)?;
        file.write_all(KeyFile::write(&self.vendor_key, AgentId::parse(GOOD)?).as_bytes())?;
        let (program, config, key) = (std::env::current_exe()?, self.config_path.display(), key_path.display());
        let (program, url) = (program.display(), format!("'http://{}{TARGET}'", self.edge));
        let header = sign(&self.vendor_key, GOOD, KeyProof::Published)?;
        say(format_args!(
            "\nThe demo is still running; Ctrl-C stops it. Try these in another terminal.\n\n\
             # Anonymous, then signed. The signed one is a replay the second time.\n\
             curl -i {url}\n\
             curl -i -H 'SAIP: {header}' {url}\n\n\
             # Fresh signatures, with `saip` from the saip-agent package.\n\
             saip request --key {key} {url}\n\
             saip sign --key {key} {url} | curl -i -H @- {url}\n\n\
             # Rules. The dashboard has the commands for the crawlers.\n\
             {program} block {GOOD} --for 1min --config {config}\n\
             {program} status --config {config}\n\
             {program} clear {GOOD} --config {config}"
        ))
    }
}

/// Prints what came back. Any result but `expected` is an error.
fn describe(label: &str, answer: Result<Response<String>>, expected: &str) -> Result<()> {
    let answer = answer.with_context(|| format!("the {label} request failed"))?;
    let (result, explanation) = match answer.headers().get("saip-result") {
        Some(result) => {
            let problem: serde_json::Value = serde_json::from_str(answer.body())?;
            (result.to_str()?, problem["detail"].as_str().unwrap_or_default().to_owned())
        }
        None => {
            let mut lines = answer.body().lines();
            let result = lines.next().and_then(|line| line.strip_prefix("SAIP-Result: ")).unwrap_or_default();
            (result, format!("the origin got {}", lines.collect::<Vec<_>>().join(", ")))
        }
    };
    say(format_args!("  {label:12} {} {result:14} {explanation}", answer.status().as_u16()))?;
    ensure!(result == expected, "the {label} request should have had the result {expected}");
    Ok(())
}

fn new_key() -> PrivateKey {
    PrivateKey::from_seed(&random_bytes())
}

fn sign(key: &PrivateKey, id: &str, proof: KeyProof<'_>) -> Result<String> {
    let stamp = Stamp::from_random(Now::read().unix(), &random_bytes());
    Ok(saip_proto::sign(key, AgentId::parse(id)?, &stamp, Context::Http { method: "GET", target: TARGET }, proof))
}
