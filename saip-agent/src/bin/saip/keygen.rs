//! `saip keygen`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use saip_agent::{Agent, AgentId, KeyVersion, SecretAgent, Usage};
use saip_input::MisplacedDomain;
use saip_proto::{Pattern, RecordName, Subject};

use crate::{protocol, publish, stores, tags};

#[derive(clap::Args)]
pub struct Arguments {
    /// The agent's id: DOMAIN.TYPE.INSTANCE, such as acme.example.crawler.nyc-042, or DOMAIN.apertoid.SELECTOR
    #[arg(long, required_unless_present = "directory")]
    id: Option<String>,
    /// The key file to make. It gets mode 0600, and is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The domain of a short vendor name, as in acme.crawler.nyc-042
    #[arg(long)]
    domain: Option<String>,
    /// Print the vendor's record, whose key may sign for any instance, instead of this instance's
    #[arg(long)]
    vendor_wide: bool,
    /// Name this version of the key, for a rotation
    #[arg(long, value_name = "VERSION")]
    key_version: Option<KeyVersion>,
    /// Keep the key that is in this file, and change only its record
    #[arg(long, value_name = "FILE", conflicts_with = "store")]
    same_key_as: Option<PathBuf>,
    /// Make a secret to share with one site, for hmac-sha256, instead of a key to publish
    #[arg(long, conflicts_with_all = ["tags", "domain", "same_key_as", "store"])]
    secret: bool,
    /// The same, for rolling keys
    #[arg(long, conflicts_with_all = ["tags", "domain", "same_key_as", "store"])]
    rolling: bool,
    #[command(flatten)]
    protocol: protocol::Arguments,
    #[command(flatten)]
    tags: tags::Arguments,
    #[command(flatten)]
    apertoid: publish::ApertoArguments,
    #[command(flatten)]
    store: stores::Arguments,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let id = AgentId::parse(arguments.id.as_deref().unwrap_or("unnamed")).context("--id")?;
    let usage = arguments.protocol.usage(&Usage::Saip)?;
    ensure!(
        usage == Usage::ApertoId || arguments.apertoid == Default::default(),
        "--url, --policy and --previous-key need --protocol apertoid"
    );
    warn_of_misplaced_domain(id, &usage);
    arguments.tags.warn_of_past_times();
    if usage != Usage::Saip {
        return make_for(usage, arguments, id);
    }
    if arguments.secret || arguments.rolling {
        return make_secret(arguments, id);
    }
    let claimed = id.subject();
    let given = arguments.domain.as_deref().map(|domain| domain.trim_end_matches('.').to_ascii_lowercase());
    if let Some(domain) = &given {
        ensure!(domain.contains('.') && AgentId::parse(domain).is_ok(), "--domain must be a name such as acme.example");
        ensure!(claimed.domain().is_none_or(|own| own == domain), "the id has the domain {} already", claimed.vendor);
    }
    let placeholder = "your-domain.example";
    let domain = claimed.domain().or(given.as_deref());
    let place = match claimed {
        _ if arguments.vendor_wide => RecordName::Vendor,
        Subject { instance: "", .. } => RecordName::Vendor,
        Subject { kind: "", .. } => RecordName::Instance,
        _ => RecordName::TypeAndInstance,
    };
    let name = place
        .of(Subject { vendor: domain.unwrap_or(placeholder), ..claimed })
        .context("the id is too long for DNS, where a label such as TYPE-INSTANCE has at most 63 characters")?;

    let agent = new_agent(arguments, id)?.with_usage(Usage::Saip);
    let key = agent.public_key();
    let mut tags = arguments.tags.tags(&key)?;
    tags.extend(arguments.key_version.as_ref().map(|version| format!("kv={version}")));
    let agent = agent.with_tags(&tags)?;
    agent.save(&arguments.out)?;
    eprintln!("Wrote the private key of {id} to {}. Publish this record:", arguments.out.display());
    writeln!(std::io::stdout(), "{name} 300 IN TXT {}", publish::zone_strings(&agent.record().to_string()))?;
    if domain.is_none() {
        eprintln!("Put your domain in place of {placeholder}, or give --domain.");
    }
    if claimed.domain().is_none() {
        let (vendor, domain) = (claimed.vendor, domain.unwrap_or(placeholder));
        eprintln!(
            "`{vendor}` is a short name, so a site finds the record only with:\n\n[vendors]\n{vendor} = \"{domain}\""
        );
    }
    eprintln!("\nOr a site can pin the key:\n\n{}", entry(arguments, id, &format!("public = \"{key}\"")));
    Ok(())
}

fn warn_of_misplaced_domain(id: AgentId<'_>, usage: &Usage) {
    let Some(MisplacedDomain { domain, rest }) = MisplacedDomain::in_subject(id.subject()) else { return };
    let meant = match usage {
        Usage::ApertoId => format!("{domain}.apertoid.{}", rest.as_deref().unwrap_or("1")),
        _ => format!("{domain}.{}.1", rest.as_deref().unwrap_or("crawler")),
    };
    eprintln!(
        "warning: `{id}` is read as {}, since an id ends with a type and an instance. \
         If your domain is {domain}, make a key with an id like `{meant}`.\n",
        Pattern::from_fields(id.subject()).describe()
    );
}

fn new_agent(arguments: &Arguments, id: AgentId<'_>) -> Result<Agent> {
    ensure!(!arguments.out.exists(), saip_agent::Error::Exists(arguments.out.clone()));
    Ok(match (&arguments.same_key_as, arguments.store.choose()?) {
        (Some(path), _) => stores::open(path, Some(id))?,
        (None, Some(chosen)) => Agent::generate_in(id, &chosen.place, chosen.passphrase())?,
        (None, None) => Agent::generate(id)?,
    })
}

fn make_for(usage: Usage, arguments: &Arguments, id: AgentId<'_>) -> Result<()> {
    let (agent, expires) = (new_agent(arguments, id)?, arguments.tags.expires);
    let has_tags = arguments.tags.tags(&agent.public_key())?.len() > usize::from(expires.is_some())
        || arguments.key_version.is_some();
    ensure!(
        !(has_tags || arguments.secret || arguments.rolling || arguments.vendor_wide || arguments.domain.is_some()),
        "of SAIP's flags, this protocol takes only --expires and --same-key-as"
    );
    match usage {
        Usage::WebBotAuth(directory) => publish::web_bot_auth(agent, directory, expires, &arguments.out),
        _ => publish::apertoid(agent, &arguments.apertoid, expires, &arguments.out),
    }
}

fn make_secret(arguments: &Arguments, id: AgentId<'_>) -> Result<()> {
    SecretAgent::create(&arguments.out, id, arguments.rolling, arguments.key_version.as_ref())?;
    let path = arguments.out.display();
    eprintln!("Wrote the secret of {id} to {path}. Give a copy to one site, by a safe way, for this entry:");
    let name = serde_json::to_string(&arguments.out.file_name().unwrap_or_default().to_string_lossy())?;
    let key = format!("secret_file = {name}\nrolling = {}", arguments.rolling);
    Ok(writeln!(std::io::stdout(), "{}", entry(arguments, id, &key))?)
}

/// The entry for an edge's configuration.
fn entry(arguments: &Arguments, id: AgentId<'_>, key: &str) -> String {
    let subject = if arguments.vendor_wide { format!("{}.*.*", id.subject().vendor) } else { id.to_string() };
    let version = arguments.key_version.as_ref().map(|version| format!("\nversion = \"{version}\""));
    format!("[[key]]\nsubject = \"{subject}\"\n{key}{}", version.unwrap_or_default())
}
