//! `saip-edge status`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use humantime::format_duration;
use saip_policy::RobotsMode;

use crate::admin::protocol::{Command, Reply};
use crate::admin::{self, Status};
use crate::config::Remedy;
use crate::kernel::{Dropped, KernelStatus};
use crate::output::{printable, say};

const MAX_LISTED: usize = 20;

pub fn run(socket: &Path, as_json: bool) -> Result<()> {
    let Reply::Status(status) = admin::ask(socket, &Command::Status)? else {
        bail!("the daemon answered another question");
    };
    if as_json {
        return say(serde_json::to_string_pretty(&status)?);
    }
    say(format_args!(
        "saip-edge {}, up for {}",
        status.version,
        format_duration(Duration::from_secs(status.uptime_seconds))
    ))?;
    for (heading, lines) in sections(&status) {
        for (number, line) in lines.iter().enumerate() {
            say(format_args!("{:13}{line}", if number == 0 { heading } else { "" }))?;
        }
    }
    Ok(())
}

fn sections(status: &Status) -> [(&'static str, Vec<String>); 24] {
    let or_none = |lines: Vec<String>| if lines.is_empty() { vec!["none".into()] } else { lines };
    let listeners = status.listeners.iter().map(ToString::to_string);
    let requests =
        status.requests.iter().filter(|(_, count)| **count > 0).map(|(result, count)| format!("{count} {result}"));
    let rules = status.rules.iter().map(|rule| {
        let action = rule.action.check().map_or_else(|error| error, |action| action.to_string());
        let left = rule.seconds_left.map(|left| format!(", {} left", format_duration(Duration::from_secs(left))));
        format!(
            "{}: {action}{} ({}{})",
            rule.subject,
            rule.action.remarks(),
            if rule.live { "live" } else { "file" },
            left.unwrap_or_default()
        )
    });
    let failed = status.failed_backends.iter().map(|backend| format!("{backend} has FAILED its self-test"));
    let narrowed =
        (status.window_narrowings > 0).then(|| format!("the cache has been full {} times", status.window_narrowings));
    let robots = match status.robots {
        RobotsMode::Off => None,
        RobotsMode::Observe => Some(format!("{} violations, only observed", status.robots_violations)),
        RobotsMode::Enforce => Some(format!("{} violations", status.robots_violations)),
    };
    let alternative = if status.remedy == Some(Remedy::TakeOver) { "; a take-over does too" } else { "" };
    let kernel = status
        .kernel
        .as_ref()
        .map_or_else(|| vec![format!("off: {}", status.kernel_off.as_deref().unwrap_or_default())], kernel);
    [
        ("listening", listeners.collect()),
        ("upstreams", status.upstreams_down.iter().map(|server| format!("{server} is DOWN")).collect()),
        ("certificates", status.certificates.iter().map(|it| printable(&it.to_string()).to_string()).collect()),
        ("dashboard", status.dashboard.iter().map(|address| format!("http://{address}/")).collect()),
        (
            "reload",
            Vec::from_iter(
                status
                    .last_reload_failed
                    .then(|| "FAILED, so the old configuration is in use; `saip-edge reload` says why".into()),
            ),
        ),
        (
            "restart",
            status.needs_restart.iter().map(|name| format!("NEEDED for the change to {name}{alternative}")).collect(),
        ),
        ("connections", vec![status.connections.to_string()]),
        ("requests", or_none(requests.collect())),
        (
            "overload",
            Vec::from_iter(
                (status.queued > 0)
                    .then(|| format!("{} have waited for their turn, and {} were refused", status.queued, status.shed)),
            ),
        ),
        ("nonces", [status.nonces.to_string()].into_iter().chain(narrowed).collect()),
        (
            "verifier",
            [format!("{}, with tables for {} keys", status.backend, status.key_tables)]
                .into_iter()
                .chain(failed)
                .collect(),
        ),
        (
            "would refuse",
            status
                .observed
                .iter()
                .filter(|(_, count)| **count > 0)
                .map(|(result, count)| format!("{count} {result}"))
                .collect(),
        ),
        ("mode", Vec::from_iter((!status.mode.is_enforced()).then(|| "observe, so nothing is refused".into()))),
        (
            "fleet",
            status
                .fleet
                .iter()
                .map(|fleet| {
                    let (state, outages) = (if fleet.store_up { "up" } else { "DOWN" }, fleet.outages);
                    match fleet.refused_entries {
                        0 => format!("the store is {state}, after {outages} outages"),
                        count => {
                            format!("the store is {state}, after {outages} outages, and had NO ROOM {count} times")
                        }
                    }
                })
                .collect(),
        ),
        ("audit log", status.audit_dropped.iter().map(|dropped| format!("{dropped} lines dropped")).collect()),
        ("access log", status.access_log_dropped.iter().map(|dropped| format!("{dropped} lines dropped")).collect()),
        ("robots.txt", Vec::from_iter(robots)),
        ("DNSSEC", vec![status.dnssec.clone()]),
        ("kernel", kernel),
        ("connecting", vec![connecting(status)]),
        ("shut out", vec![shut_outs(status)]),
        ("limited", or_none(limited(status))),
        ("rules", or_none(rules.collect())),
        ("path rules", status.path_rules.iter().map(|rule| format!("{}{}", rule.path, rule.mode.remark())).collect()),
    ]
}

fn connecting(status: &Status) -> String {
    let limit = status.new_connections.as_ref().map_or("unlimited".into(), |rate| format!("{rate} for each address"));
    format!("{limit}; the daemon has reset {} new connections", status.refused_connections)
}

fn shut_outs(status: &Status) -> String {
    status.shut_outs.map_or("off; kernel.interfaces or kernel.shut_out turns it on".into(), |bans| {
        format!("{bans} bans and {} slowdowns so far", status.slowdowns)
    })
}

fn limited(status: &Status) -> Vec<String> {
    let listed = status.limited.iter().take(MAX_LISTED).map(|limited| printable(&limited.to_string()).to_string());
    let more = status.limited.len().saturating_sub(MAX_LISTED);
    listed.chain((more > 0).then(|| format!("and {more} more, which --json lists"))).collect()
}

fn kernel(kernel: &KernelStatus) -> Vec<String> {
    let dropped = |count: &Dropped| {
        format!(
            "  dropped {} requests in {} segments, {} packets from blocked networks, {} SYNs from shut-out clients, \
             {} attempts to connect too fast",
            count.dropped_requests,
            count.dropped_segments,
            count.blocked_packets,
            count.shut_out_packets,
            count.limited_packets
        )
    };
    let mut lines = vec!["socket filter: attached".into(), dropped(&kernel.socket_filter)];
    if kernel.interfaces.is_empty() {
        lines.push("XDP: off, since kernel.interfaces is empty".into());
    } else {
        lines.extend(kernel.interfaces.iter().map(ToString::to_string).chain([dropped(&kernel.xdp)]));
    }
    if kernel.subjects_left_out > 0 {
        lines.push(format!("the BLOCK map is full; the daemon alone enforces {} subjects", kernel.subjects_left_out));
    }
    lines.extend(
        kernel.fault.iter().map(|fault| format!("switched off, so the daemon enforces every rule itself: {fault}")),
    );
    lines
}
