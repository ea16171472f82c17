//! `saip doctor`. It searches in an edge's order, with an edge's DNS client.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use saip_net::dns::{Client, DnsConfig, Dnssec};
use saip_proto::{AgentId, PublicKey, Record, RecordFlaw, RecordName, Subject, apertoid};

use crate::output::say;
use crate::{doctor_directory, registry, stores};

const MAX_INCLUDES: usize = 2;

#[derive(clap::Args)]
#[group(id = "doctor")]
pub struct Arguments {
    /// Such as acme.example.crawler.nyc-042, DOMAIN.apertoid.SELECTOR, or a Web Bot Auth directory's https:// URL
    #[arg(value_name = "ID|URL")]
    id: String,
    /// Also check that this key is the one that is published
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The domain of a short vendor name
    #[arg(long)]
    domain: Option<String>,
    /// A resolver, such as 127.0.0.1:53 [default: the system's]
    #[arg(long, value_name = "ADDR")]
    dns: Vec<SocketAddr>,
    /// validate, require or off
    #[arg(long, default_value = "validate")]
    dnssec: Dnssec,
    #[command(flatten)]
    registry: registry::Address,
}

/// A key that an edge would try, when it ends, and what else its record says.
type Found = (PublicKey, Option<u64>, Option<Record>);

pub async fn run(arguments: &Arguments) -> Result<()> {
    let dns = Client::new(&DnsConfig { servers: arguments.dns.clone(), dnssec: arguments.dnssec, trust_anchor: None });
    if arguments.id.contains("://") {
        ensure!(
            arguments.domain.is_none() && arguments.registry.registry.is_none(),
            "--domain and --registry are for a SAIP id, and this is a Web Bot Auth directory"
        );
        let (key, ca_file) = (arguments.key.as_deref(), arguments.registry.ca_file.as_deref());
        return doctor_directory::run(&arguments.id, &dns, key, ca_file).await;
    }
    let claimed = AgentId::parse(&arguments.id)?.subject();
    let subject =
        Subject { vendor: claimed.domain().or(arguments.domain.as_deref()).unwrap_or(claimed.vendor), ..claimed };
    let (mut found, obstacle) = if subject.kind == "apertoid" {
        (apertoid_keys(&dns, subject).await?, None)
    } else {
        saip_keys(&dns, subject, arguments.registry.registry.as_deref()).await?
    };
    if let Some(url) = arguments.registry.registry.as_ref().filter(|_| subject.kind != "apertoid") {
        let lookup = arguments.registry.connect().await?.lookup(&arguments.id).await?;
        ensure!(!lookup.is_revoked, "{url} has revoked this instance");
        say(format_args!("{url}: {} keys, kept for {} s", lookup.keys.len(), lookup.ttl))?;
        if found.is_empty() {
            if let Some(obstacle) = obstacle {
                bail!("an edge does not ask that registry, since {obstacle}");
            }
            found =
                lookup.keys.into_iter().map(|listed| (listed.key, listed.expires, Some(Record::default()))).collect();
        } else if !lookup.keys.is_empty() {
            say(
                "warning: DNS has a key, so an edge never asks the registry; publish the vendor's key as `re-key`, not `pk`",
            )?;
        }
    }
    say(format_args!("DNSSEC is {}", dns.describe()))?;
    ensure!(
        !found.is_empty(),
        "an edge finds no key (key_unknown){}",
        if subject.domain().is_none() { "; give a short name its --domain" } else { "" }
    );
    found.retain(|(key, expires, _)| key.is_usable() && expires.is_none_or(|end| end >= saip_net::now()));
    ensure!(!found.is_empty(), "every key has expired, or is no Ed25519 key");
    if found.len() > 8 {
        say("warning: an edge tries only eight of these keys")?;
    }
    if found.iter().all(|(_, expires, _)| expires.is_some_and(|end| end < saip_net::now() + 7 * 86_400)) {
        say("warning: the last key expires within a week")?;
    }
    if let Some(path) = &arguments.key {
        let agent = stores::open_any(path)?;
        found.retain(|(key, ..)| *key == agent.public_key());
        ensure!(
            !found.is_empty(),
            "the key in {} is not among them (sig_invalid); its public key is {}",
            path.display(),
            agent.public_key()
        );
        let agrees = |record: &Record| (&record.letter, record.mac) == (&agent.record().letter, agent.record().mac);
        ensure!(
            found.iter().any(|(.., record)| record.as_ref().is_none_or(agrees)),
            "the published letter or MAC is not the key file's"
        );
    }
    say(format_args!("ok: an edge would verify {}", arguments.id))
}

/// Also gives what would keep an edge from asking the registry.
async fn saip_keys(
    dns: &Client,
    subject: Subject<'_>,
    registry: Option<&str>,
) -> Result<(Vec<Found>, Option<&'static str>)> {
    let (mut obstacle, mut named) = (None, Vec::new());
    for form in [RecordName::TypeAndInstance, RecordName::Instance, RecordName::Vendor] {
        let (Some(name), mut found) = (form.of(subject), Vec::new()) else { continue };
        for text in texts(dns, &name, subject.vendor).await? {
            match Record::parse(&text) {
                None if RecordFlaw::of(&text).is_some() => {}
                None => say("  warning: a record there is ignored, since it does not start with v=saip1")?,
                Some(Err(_)) => obstacle = Some("a record that it cannot read may have held a key"),
                Some(Ok(record)) => {
                    if form == RecordName::Vendor {
                        named.extend(record.registries.clone());
                    }
                    if registry.is_none() && !record.registries.is_empty() {
                        say("  it names a registry; check that with --registry")?;
                    }
                    found.extend(record.keys.iter().map(|key| (*key, record.expires, Some(record.clone()))));
                }
            }
        }
        if !found.is_empty() {
            if form == RecordName::Vendor {
                say("  that key may sign for any instance, and not with an rcert")?;
            }
            return Ok((found, None));
        }
    }
    let is_named = registry.is_some_and(|url| saip_net::registry::is_among(url, &named));
    Ok((Vec::new(), obstacle.or((!is_named).then_some("the vendor's `re` names only others"))))
}

async fn apertoid_keys(dns: &Client, Subject { vendor, instance, .. }: Subject<'_>) -> Result<Vec<Found>> {
    let read = async |name: &str| {
        anyhow::Ok(
            texts(dns, name, vendor).await?.iter().filter_map(|text| apertoid::Record::parse(text)).collect::<Vec<_>>(),
        )
    };
    ensure!(
        read(&format!("_apertoid.{vendor}.")).await?.iter().any(|record| matches!(record, apertoid::Record::Policy(_))),
        "the domain has no ApertoID policy record"
    );
    let mut name = format!("{instance}._apertoid.{vendor}.");
    for _ in 0..=MAX_INCLUDES {
        let records = read(&name).await?;
        match records.iter().find(|record| !matches!(record, apertoid::Record::Declaration(_))) {
            Some(apertoid::Record::Include(target)) => name = format!("{}.", target.trim_end_matches('.')),
            Some(apertoid::Record::Broken(fault)) => bail!("the record at {name} cannot be used: {fault}"),
            Some(other) => bail!("an edge reads the record at {name} as {other:?}"),
            None => {
                let key = |record| {
                    if let apertoid::Record::Declaration(it) = record {
                        Some((it.key?, it.expires, None))
                    } else {
                        None
                    }
                };
                return Ok(records.into_iter().filter_map(key).collect());
            }
        }
    }
    bail!("the includes loop, or run too deep")
}

/// Also prints them, and what is wrong with them.
async fn texts(dns: &Client, name: &str, domain: &str) -> Result<Vec<Vec<u8>>> {
    let (texts, ttl) = dns.texts(name).await.with_context(|| format!("an edge cannot look up {name} (temperror)"))?;
    let shown: Vec<_> = texts.iter().map(|text| format!("\"{}\"", text.escape_ascii())).collect();
    say(if texts.is_empty() {
        format!("{name} has no record")
    } else {
        format!("{name} {ttl} TXT {}", shown.join(", "))
    })?;
    for flaw in texts.iter().filter_map(|text| RecordFlaw::of(text)) {
        say(format_args!("  warning: a record there cannot be used: {flaw}"))?;
    }
    // Control panels add the domain to whatever name is typed.
    let doubled = format!("{name}{domain}.");
    let is_ours = |text: &Vec<u8>| Record::parse(text).is_some() || apertoid::Record::parse(text).is_some();
    if texts.is_empty() && dns.texts(&doubled).await.is_ok_and(|(texts, _)| texts.iter().any(is_ours)) {
        say(format_args!(
            "  warning: there is one at {doubled}, with the domain twice; enter its name without the domain"
        ))?;
    }
    Ok(texts)
}
