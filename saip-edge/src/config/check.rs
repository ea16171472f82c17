//! Checks what the file's shape alone cannot, and reads the files that it names.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use instant_acme::ChallengeType;
use saip_ed25519::Backend;
use saip_net::dns::Anchors;
use saip_policy::{Access, Classes, RobotsMode};
use saip_proto::AgentId;
use saip_verify::internal::{DirectoryConfig, DnsConfig, Vendors, WebBotAuth, Windows};
use toml::Spanned;

use super::error::{Checked, Source, read_text};
use super::file::{self, File};
use super::listeners::Role;
use super::rules::{Names, Rules};
use super::settings::{AccessLog, Config, KernelConfig, Limits};
use super::state_dir::StatePaths;
use super::values::{Domain, Size, Text};
use super::{
    acme, attesters, crawlers, fleet, keys, listeners, network_warnings, outputs, own_hosts, paths, pem, registries,
    state_dir,
};

const MAX_WINDOW: u64 = 300;

pub fn check(file: File, source: &Source) -> Checked<Config> {
    let number = |value: Option<Spanned<usize>>, range: RangeInclusive<usize>, default: usize| match value {
        Some(value) if !range.contains(value.get_ref()) => {
            Err(source.error(value.span(), format!("this must be from {} to {}", range.start(), range.end())))
        }
        value => Ok(value.map_or(default, Spanned::into_inner)),
    };

    let vendors = vendors(file.vendors, source)?;
    let pinned = keys::pinned(file.key, &vendors, source)?;
    let crawlers = crawlers::check(file.crawler, file.crawlers.catalogue, source)?;
    let names = Names { vendors: &vendors, pinned: &pinned, crawlers: &crawlers, has_asns: file.asn_file.is_some() };
    let mut rules = Rules::check(file.rule, &names, source)?;
    file.kernel.never_drop.iter().for_each(|network| rules.add_network(network.0.0, Access::Allow));

    let window = match file.replay.window.map(|window| (window.span(), window.into_inner().0.0.as_secs())) {
        Some((span, 0 | 301..)) => return Err(source.error(span, "the window must be from 1s to 300s")),
        window => window.map_or(MAX_WINDOW, |(_, seconds)| seconds),
    };
    let apertoid = match file.apertoid.window.map(|window| (window.span(), window.into_inner().0.0.as_secs())) {
        Some((span, ..60 | 601..)) => return Err(source.error(span, "the window must be from 60s to 600s")),
        own => own.map_or(window, |(_, seconds)| seconds),
    };
    let paths = paths::check(file.path, &vendors, &pinned, source)?;
    let roots = file.directories.ca_file.map(|name| pem::authorities(&name, source));
    let signed_body_mib = number(size(file.limits.signed_body_mib), 1..=1 << 16, 16)?;
    let connections = file.limits.connections.map_or(16_384, NonZeroUsize::get);
    let StatePaths { state_dir, admin_socket } = state_dir::resolve(source, file.state_dir, file.admin.socket);
    let classes = file.classes;
    let listeners = listeners::check(file.listen, source)?;
    if file.robots.mode != RobotsMode::Off && listeners.iter().any(|it| matches!(it.role, Role::Auth(_) | Role::Envoy))
    {
        let warning =
            "a listener that only gives verdicts has no upstream to read robots.txt from, so it ignores [robots]";
        source.warn(source.span_of("robots"), warning);
    }
    if file.robots.mode == RobotsMode::Off && file.robots.crawl_delay {
        source.warn(source.span_of("robots"), "`crawl_delay` does nothing while `mode` is \"off\"");
    }
    let is_answered = |kind: &ChallengeType| listeners.iter().any(|it| it.challenge().as_ref() == Some(kind));
    let challenges = [ChallengeType::Http01, ChallengeType::TlsAlpn01].into_iter().filter(is_answered).collect();
    let acme =
        acme::check(file.acme, listeners.iter().flat_map(|it| it.managed_names()).collect(), challenges, source)?;
    let attesters = attesters::check(file.attester, &classes, &paths, source)?;
    let hosts = match Vec::from_iter(file.web_bot_auth.hosts.into_iter().map(|host| host.0.0)) {
        hosts if hosts.is_empty() => own_hosts::infer(&listeners, !attesters.is_empty(), source),
        hosts => hosts,
    };
    let audit_file = file.audit.file.map(|path| source.resolve(&path));
    let access_log = file.access_log.map(|file::AccessLog { file, format }| AccessLog {
        file: (file.as_os_str() != "-").then(|| source.resolve(&file)),
        format,
    });
    let config = Config {
        mode: file.mode,
        stamps: Vec::new(),
        watches_files: file.watch.unwrap_or(true),
        registries: file.registry.into_iter().map(|entry| registries::check(entry, source)).collect::<Checked<_>>()?,
        fleet: file.fleet.map(|entry| fleet::check(entry, source)).transpose()?,
        state_dir,
        workers: number(file.workers, 1..=1024, std::thread::available_parallelism().map_or(1, NonZeroUsize::get))?,
        backend: file.backend.map_or(Ok(None), |name| backend(&name, source))?,
        listeners,
        acme,
        admin_socket,
        admin_http: file.admin.http.map(|address| address.0.0),
        dashboard_option: None,
        admin_dashboard: file.admin.dashboard.map(|address| address.0.0),
        kernel: KernelConfig {
            mode: file.kernel.mode,
            shut_out: file.kernel.shut_out.unwrap_or(!file.kernel.interfaces.is_empty()),
            new_connections: file.kernel.new_connections.and_then(|limit| limit.0.0),
            interfaces: interfaces(file.kernel.interfaces, source)?,
            answers_per_second: number(file.kernel.answers_per_second, 0..=1_000_000, 10)? as u32,
            max_subjects: number(file.kernel.max_subjects, 1..=1 << 26, 1 << 20)? as u32,
        },
        dns: DnsConfig {
            servers: file.dns.servers.into_iter().map(|server| server.0.0).collect(),
            dnssec: file.dns.dnssec,
            trust_anchor: file.dns.trust_anchor_file.map(|path| trust_anchor(&path, source)).transpose()?,
        },
        windows: Windows { saip: window, apertoid },
        paths,
        web_bot_auth: WebBotAuth {
            single_use: file.web_bot_auth.single_use,
            max_lifetime: file.web_bot_auth.max_lifetime.map_or(86_400, |span| span.0.0.as_secs()),
            hosts,
        },
        attesters,
        directories: DirectoryConfig {
            setting: "directories.allow_networks",
            roots: roots.transpose()?.unwrap_or_default(),
            allow_networks: file.directories.allow_networks.into_iter().map(|network| network.0.0).collect(),
        },
        max_nonces: number(file.replay.max_nonces, 64..=1 << 30, 1 << 24)?,
        limits: Limits {
            connections,
            requests: file.limits.requests.map_or(connections, NonZeroUsize::get),
            header_bytes: number(size(file.limits.header_bytes), 8192..=1 << 20, 64 << 10)?,
            header_count: number(file.limits.header_count, 16..=4096, 100)?,
            key_table_bytes: number(size(file.limits.key_table_mib), 0..=1 << 20, 64)? << 20,
            signed_body_bytes: signed_body_mib << 20,
            held_body_bytes: number(
                size(file.limits.held_bodies_mib),
                signed_body_mib..=1 << 24,
                32 * signed_body_mib,
            )? << 20,
        },
        timeouts: file.timeouts,
        vendors,
        pinned,
        stateless: file.stateless,
        crawlers: crawlers.into(),
        robots: file.robots,
        asns: file.asn_file.map(|name| keys::asns(&name, source)).transpose()?,
        sequence_window: number(file.replay.sequence_window, 1..=10, 5)? as u64,
        audit_file,
        access_log,
        classes: Classes {
            anonymous: classes.anonymous.0,
            unverified: classes.unverified.0,
            partial: classes.partial.0,
            verified: classes.verified.0,
        },
        rules,
        warnings: Vec::new(),
        files: source.files(),
    };
    outputs::check(&config, source);
    network_warnings::check(&config, source);
    Ok(Config { warnings: source.warnings(), ..config })
}

fn size<const UNIT: u64>(value: Option<Spanned<Text<Size<UNIT>>>>) -> Option<Spanned<usize>> {
    value.map(|value| Spanned::new(value.span(), value.into_inner().0.0))
}

fn backend(name: &Spanned<String>, source: &Source) -> Checked<Option<Backend>> {
    let supported = || Backend::ALL.iter().copied().filter(|backend| backend.is_supported());
    let word = name.get_ref().trim().to_ascii_lowercase();
    let found = supported().find(|backend| backend.name() == word);
    if found.is_none() && word != "auto" {
        let names = supported().map(Backend::name).collect::<Vec<_>>().join("`, `");
        return Err(source.error(name.span(), format!("on this processor the back end can be `auto`, `{names}`")));
    }
    Ok(found)
}

fn vendors(entries: impl IntoIterator<Item = (Spanned<String>, Text<Domain>)>, source: &Source) -> Checked<Vendors> {
    let (mut vendors, mut seen) = (Vendors::default(), foldhash::HashSet::default());
    for (name, domain) in entries {
        let short = name.get_ref().to_ascii_lowercase();
        if short.contains('.') || AgentId::parse(&short).is_err() {
            return Err(source.error(
                name.span(),
                "a short vendor name is one label of a-z, 0-9, `_` and `-`, as in acme = \"acme.example\"",
            ));
        }
        if !seen.insert(short.clone()) {
            return Err(source.error(name.span(), format!("the vendor `{short}` is given twice; remove one")));
        }
        vendors.insert(short, domain.0.0);
    }
    Ok(vendors)
}

fn interfaces(names: Vec<Spanned<String>>, source: &Source) -> Checked<Vec<String>> {
    let mut interfaces = Vec::new();
    for name in names {
        let text = name.get_ref();
        if !(1..16).contains(&text.len()) || text.contains(|c: char| !c.is_ascii_graphic() || c == '/') {
            return Err(source.error(name.span(), format!("{text:?} is not an interface's name; `ip link` lists them")));
        }
        if !interfaces.contains(text) {
            interfaces.push(name.into_inner());
        }
    }
    Ok(interfaces)
}

fn trust_anchor(name: &Spanned<PathBuf>, source: &Source) -> Checked<Anchors> {
    let path = source.input(name.get_ref());
    let text = read_text(&path).map_err(|message| source.error(name.span(), message))?;
    text.parse().map_err(|error| {
        let expected = "DNSKEY or DS records, like `. IN DNSKEY 257 3 13 …`";
        source.error(name.span(), format!("{} must hold {expected}, but {error}", path.display()))
    })
}
