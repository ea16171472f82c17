//! The `saip-bench` command.
#![forbid(unsafe_code)]

use std::fmt::Write as _;
use std::fs;
use std::io::{ErrorKind, Write as _};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use indicatif::{ProgressBar, ProgressStyle};
use ipnet::IpNet;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use saip_bench::load::{self, Flood, Load};
use saip_bench::target::Target;
use saip_bench::traffic::{Identity, Kind, Mix, Recipe, Traffic};
use saip_proto::web_bot_auth::DirectoryUrl;
use saip_proto::{AgentId, KeyFile, RecordName, Subject, decode_text};

/// A signed request takes 300 to 700 bytes of memory until it is sent.
const MAX_REQUESTS: usize = 10_000_000;
const MAX_HEADERS: usize = 16;

/// Sends signed load to a saip-edge of your own, and reports what came of it
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// What to ask for with GET, such as https://staging.example/health
    #[arg(required_unless_present = "print_keys")]
    url: Option<String>,
    /// A key file from `saip keygen`. Only anonymous traffic needs none
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Sign as this id, not the key file's
    #[arg(long)]
    id: Option<String>,
    /// Take turns as ID-0, ID-1 and so on. The key must be good for them all, unless each has its own
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    instances: Option<u32>,
    /// Give each instance a key of its own, which is derived from --key
    #[arg(long, requires = "instances")]
    key_per_instance: bool,
    /// Print the public key of each id in this form, and send nothing
    #[arg(long, requires = "key", value_name = "FORM")]
    print_keys: Option<KeyForm>,
    /// The Signature-Agent of web_bot_auth traffic. Without one, the edge must have pinned the keys
    #[arg(long, value_name = "URL", value_parser = directory)]
    signature_agent: Option<String>,
    /// Weights of honest, rcert, web_bot_auth, forged, replayed, blocked and anonymous, such as honest=90,forged=10
    #[arg(long, default_value = "honest", default_value_if("flood", "handshakes", "anonymous"))]
    mix: Mix,
    /// The id of blocked traffic, which you have to block [default: the instance `blocked` of the same type]
    #[arg(long, value_name = "ID")]
    blocked_id: Option<String>,
    /// Requests a second, kept up whatever the server does [default: as fast as it answers]
    #[arg(long, short, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to send for
    #[arg(long, short, default_value = "10s", value_parser = time)]
    duration: Duration,
    /// Without a rate: how many requests to sign. The run ends early if they run out
    #[arg(long, short = 'n', default_value_t = 500_000, conflicts_with = "rate", value_name = "N")]
    requests: usize,
    /// How many connections to keep open
    #[arg(long, short, default_value_t = 64, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// How many requests a connection sends at once
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pipeline: u16,
    /// How many threads send
    #[arg(long, short, default_value_t = 1, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// Give a request and its connection up after this long
    #[arg(long, default_value = "2s", value_parser = time)]
    timeout: Duration,
    /// The local address to send from, or a local network whose addresses take turns
    #[arg(long, value_name = "ADDR", value_parser = network)]
    source: Option<IpNet>,
    /// Keep to the rate without waiting for answers or for free connections
    #[arg(long, requires = "rate", value_name = "KIND")]
    flood: Option<Flood>,
    /// Speak HTTP/2. A connection then has --pipeline streams at once, and at most 100
    #[arg(long)]
    http2: bool,
    /// The User-Agent header
    #[arg(long, default_value = "saip-bench", value_name = "TEXT", value_parser = header_text)]
    user_agent: String,
    /// A further header for each request, such as 'Accept: text/html'. It can be given up to 16 times
    #[arg(long = "header", short = 'H', value_name = "LINE", value_parser = header_line)]
    headers: Vec<String>,
    /// Trust the certificates in this PEM file, not the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Also write report.json, latency.svg and throughput.svg into this folder
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KeyForm {
    /// [[key]] entries for the edge's configuration
    Toml,
    /// TXT records for the vendor's zone file
    Zone,
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("saip-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    if let Some(form) = arguments.print_keys {
        return print(&key_entries(&identities(arguments)?.0, form)?);
    }
    ensure!(arguments.headers.len() <= MAX_HEADERS, "--header can be given at most {MAX_HEADERS} times");
    let target = Target {
        user_agent: arguments.user_agent.clone(),
        headers: arguments.headers.clone(),
        ..Target::new(arguments.url.as_deref().unwrap_or_default(), arguments.ca_file.as_deref())?
    };
    let target = if arguments.http2 { target.with_http2() } else { target };
    ensure!(!arguments.http2 || arguments.pipeline <= 100, "with --http2, --pipeline can be at most 100");
    let load = Load {
        connections: arguments.connections.into(),
        rate: arguments.rate.map(f64::from),
        duration: arguments.duration,
        timeout: arguments.timeout,
        pipeline: arguments.pipeline.into(),
        threads: arguments.threads.into(),
        source: arguments.source,
        flood: arguments.flood,
        repeats: false,
    };
    let count = load.rate.map_or(arguments.requests, |rate| (rate * load.duration.as_secs_f64()).ceil() as usize);
    ensure!(
        (1..=MAX_REQUESTS).contains(&count),
        "a run has 1 to {MAX_REQUESTS} requests, which are all held in memory, not {count}"
    );
    let (identities, blocked_id) =
        if arguments.mix.has(|kind| kind != Kind::Anonymous) { identities(arguments)? } else { Default::default() };
    if let Some(folder) = &arguments.out {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    arguments.source.into_iter().try_for_each(|source| load::check_source(source, &target).context("--source"))?;
    // A request that is served would make a flood's first address a shared one, which is never banned.
    let source = load.source.filter(|_| load.flood.is_none());
    load::probe(&target, &Load { source, ..load }, (target.head() + "\r\n").as_bytes())?;
    if arguments.mix.has(|kind| kind == Kind::Blocked) {
        eprintln!("The blocked traffic is from {blocked_id}. Block it with `saip-edge block`, if you have not.");
    }

    let recipe = Recipe {
        mix: arguments.mix.clone(),
        identities: &identities,
        blocked_id: &blocked_id,
        signature_agent: arguments.signature_agent.as_deref(),
        target: &target,
        count,
        rate: load.rate,
    };
    let traffic = with_progress("signing", count, |progress| Traffic::sign(&recipe, progress));
    let report = with_progress("sending", count, |progress| load::run(&target, &traffic, &load, progress))?;
    if let Some(folder) = &arguments.out {
        let path = folder.join("report.json");
        fs::write(&path, serde_json::to_string_pretty(&report)? + "\n")
            .with_context(|| format!("cannot write {}", path.display()))?;
        report.plot(folder)?;
    }
    print(&format!("{report}\n"))
}

/// It is no error if the reader leaves early, as `head` does.
fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the output"),
    }
}

/// Also gives the blocked id.
fn identities(arguments: &Arguments) -> Result<(Vec<Identity>, String)> {
    let path = arguments.key.as_ref().context("signed traffic needs --key; or give --mix anonymous")?;
    let read = || anyhow::Ok(decode_text(&fs::read(path)?)?.parse::<KeyFile>()?);
    let file = read().with_context(|| path.display().to_string())?;
    let given = arguments.id.as_deref().map(AgentId::parse).transpose().context("--id")?;
    let id = given.or(file.id()).with_context(|| format!("{} holds a key but no id; give --id", path.display()))?;
    let ids = arguments
        .instances
        .map_or(vec![id.to_string()], |count| (0..count).map(|number| format!("{id}-{number}")).collect());
    let blocked_id =
        arguments.blocked_id.clone().unwrap_or_else(|| Subject { instance: "blocked", ..id.subject() }.to_string());
    for id in ids.iter().chain([&blocked_id]) {
        AgentId::parse(id).with_context(|| format!("{id:?}"))?;
    }
    let identity = |id| match arguments.key_per_instance {
        true => Identity::with_own_key(id, file.key()),
        false => Identity { id, key: file.key().clone() },
    };
    Ok((ids.into_iter().map(identity).collect(), blocked_id))
}

fn key_entries(identities: &[Identity], form: KeyForm) -> Result<String> {
    let mut out = String::new();
    for Identity { id, key } in identities {
        let (subject, key) = (AgentId::parse(id)?.subject(), key.public_key());
        match form {
            KeyForm::Toml => writeln!(out, "\n[[key]]\nsubject = \"{id}\"\npublic = \"{key}\"")?,
            KeyForm::Zone => {
                let name = RecordName::TypeAndInstance.of(subject);
                let name = name.with_context(|| format!("{id} cannot have a DNS record of its own"))?;
                writeln!(out, "{name} 3600 IN TXT \"v=saip1; pk={key}\"")?;
            }
        }
    }
    Ok(out)
}

/// Shows a bar on a terminal while `work` counts up to `total`.
fn with_progress<T: Send>(label: &'static str, total: usize, work: impl FnOnce(&AtomicU64) -> T + Send) -> T {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} {elapsed}")
        .expect("the template is valid");
    let (bar, progress) = (ProgressBar::new(total as u64).with_style(style).with_message(label), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| work(&progress));
        while !worker.is_finished() {
            bar.set_position(progress.load(Relaxed));
            std::thread::sleep(Duration::from_millis(100));
        }
        bar.finish_and_clear();
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text)
        .ok()
        .filter(|time| (Duration::from_millis(1)..=Duration::from_hours(1)).contains(time));
    time.ok_or_else(|| "write a time from 1ms to 1h, such as 500ms or 30s".into())
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write an address or a network, such as 127.0.0.2 or 127.1.0.0/16".into())
}

fn header_text(text: &str) -> Result<String, String> {
    let is_valid = text.len() <= 4096 && http::HeaderValue::from_str(text).is_ok();
    is_valid.then(|| text.into()).ok_or_else(|| "a header has at most 4,096 bytes, and no control characters".into())
}

fn header_line(text: &str) -> Result<String, String> {
    let (name, value) = text.split_once(':').ok_or("write a header like 'Accept: text/html'")?;
    match http::HeaderName::try_from(name).map_err(|_| format!("{name:?} is not a header's name"))?.as_str() {
        "user-agent" => Err("give that with --user-agent".into()),
        "host" | "content-length" | "transfer-encoding" => Err(format!("{name} cannot be set")),
        _ => Ok(format!("{name}: {}", header_text(value.trim())?)),
    }
}

fn directory(text: &str) -> Result<String, String> {
    text.parse::<DirectoryUrl>().map(|_| text.into()).map_err(|error| error.to_string())
}
