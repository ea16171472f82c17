//! `saip-edge doctor`.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use rustix::process::{Resource, getrlimit};

use crate::admin::protocol::{Command, Reply};
use crate::kernel::{HookMode, Kernel, SubjectHasher, XdpHook, missing_capabilities};
use crate::output::say;
use crate::{admin, config};

const OLDEST_KERNEL: [u32; 2] = [6, 1];

#[derive(clap::Args)]
pub struct Arguments {
    /// Check the host against this configuration, and its kernel.interfaces
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Try XDP on this interface; may repeat. Some drivers pause the link for a moment when it attaches
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
}

/// What was found, and what to do if it falls short.
struct Finding(String, Option<String>);

pub fn run(arguments: Arguments) -> Result<()> {
    let mut config = match &arguments.config {
        Some(path) => config::load(path)?,
        None => config::for_upstream(
            ([127, 0, 0, 1], 0).into(),
            "http://localhost".parse().map_err(anyhow::Error::msg)?,
            None,
        )?,
    };
    // A running daemon holds its own hooks, and knows how they fare.
    let running = arguments.config.and_then(|_| admin::ask(&config.admin_socket, &Command::Status).ok());
    let mut hooks = if let Some(Reply::Status(status)) = running {
        status.kernel.map(|kernel| kernel.interfaces).unwrap_or_default()
    } else {
        Vec::new()
    };
    config.kernel.interfaces.extend(arguments.interface);
    config.kernel.interfaces.sort();
    config.kernel.interfaces.dedup();
    config.kernel.interfaces.retain(|name| hooks.iter().all(|hook| hook.interface != *name));

    let kernel = Kernel::start(&config, 0, &SubjectHasher::random(), &[], Vec::new())
        .map(|kernel| hooks.extend(kernel.xdp_hooks()));
    let mut findings = vec![
        version(),
        capabilities(),
        program("socket filter", kernel),
        program("XDP program", Kernel::try_xdp(&config)),
    ];
    findings.extend(hooks.iter().map(hook));
    findings.extend(
        [switch("BPF JIT", "net/core/bpf_jit_enable"), switch("SYN cookies", "net/ipv4/tcp_syncookies")]
            .into_iter()
            .flatten(),
    );
    findings.extend([open_files(config.limits.connections), backend()]);

    for Finding(found, fix) in findings {
        say(format_args!("{:5}{found}", if fix.is_some() { "no" } else { "ok" }))?;
        fix.into_iter().try_for_each(|fix| say(format_args!("     {fix}")))?;
    }
    if hooks.is_empty() {
        say(format_args!(
            "\nTo try XDP on an interface, add --interface NAME. This host has: {}",
            interfaces().join(", ")
        ))?;
    }
    say("\nWhatever the kernel does not enforce, the daemon does.")
}

fn version() -> Finding {
    let release = setting("kernel/osrelease").unwrap_or_default();
    let numbers: Vec<u32> =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|part| part.parse().ok()).take(2).collect();
    let [major, minor] = OLDEST_KERNEL;
    let fix = (numbers[..] < OLDEST_KERNEL[..])
        .then(|| format!("the kernel programs are supported from Linux {major}.{minor} on; upgrade"));
    Finding(format!("Linux {release}"), fix)
}

fn capabilities() -> Finding {
    match &missing_capabilities(true)[..] {
        [] => Finding("capabilities: CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN".into(), None),
        missing => {
            let fix = format!(
                "start it as root, or give its systemd unit AmbientCapabilities={}; it gives them up once it has started",
                missing.join(" ")
            );
            Finding(format!("capabilities: {} missing", missing.join(" and ")), Some(fix))
        }
    }
}

fn program(name: &str, loaded: Result<(), String>) -> Finding {
    Finding(format!("{name}: {}", if loaded.is_ok() { "loads" } else { "does not load" }), loaded.err())
}

fn hook(hook: &XdpHook) -> Finding {
    let fix = match hook.mode {
        HookMode::Native => None,
        HookMode::Generic => Some(
            "this works, but saves less; for a bond, bridge or VLAN, name the devices under it, or else lower the MTU",
        ),
        HookMode::Off => Some(
            "leave it out of kernel.interfaces and set kernel.shut_out = true; the socket filter then does the same work",
        ),
    };
    Finding(hook.to_string(), fix.map(String::from))
}

/// `None` if the setting is hidden, as in a container.
fn switch(name: &str, path: &str) -> Option<Finding> {
    let is_on = setting(path)? != "0";
    let fix = (!is_on).then(|| format!("run `sysctl -w {}=1`", path.replace('/', ".")));
    Some(Finding(format!("{name}: {}", if is_on { "on" } else { "off" }), fix))
}

fn open_files(connections: usize) -> Finding {
    let (limit, needed) =
        (getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX), crate::descriptors::descriptors_for(connections));
    let fix = (limit < needed as u64)
        .then(|| format!("{connections} connections need {needed}; raise `ulimit -Hn`, or systemd's LimitNOFILE"));
    Finding(format!("open files: at most {limit}"), fix)
}

fn backend() -> Finding {
    let verifier = saip_ed25519::Verifier::new(0);
    let fix = verifier
        .failed_backends()
        .first()
        .map(|failed| format!("{failed} has failed its self-test; suspect this processor or its emulator"));
    Finding(format!("signatures: the {} back end", verifier.backend()), fix)
}

fn interfaces() -> Vec<String> {
    let table = fs::read_to_string("/proc/net/dev").unwrap_or_default();
    table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().escape_debug().to_string())).collect()
}

fn setting(path: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok().map(|text| text.trim().into())
}
