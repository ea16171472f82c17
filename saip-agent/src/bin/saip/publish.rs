//! What `saip keygen` prints to publish: zone-file text, and the records of ApertoID and Web Bot Auth.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use saip_agent::{Agent, AgentId, Usage};
use saip_proto::apertoid::{Declaration, Record};
use saip_proto::web_bot_auth::{DirectoryUrl, TAG, WebKey, write_directory};

use crate::moment::Moment;

const YEAR: u64 = 365 * 86_400;

#[derive(Default, PartialEq, clap::Args)]
#[command(next_help_heading = "For ApertoID")]
pub struct ApertoArguments {
    /// Where the agent runs [default: https://DOMAIN/]
    #[arg(long)]
    url: Option<String>,
    /// What sites should do with a request that fails [default: reject]
    #[arg(long, value_parser = ["reject", "warn", "none"], ignore_case = true)]
    policy: Option<String>,
    /// The key that this one replaces, which vouches for it in `prev`
    #[arg(long, value_name = "FILE")]
    previous_key: Option<PathBuf>,
}

pub fn apertoid(agent: Agent, arguments: &ApertoArguments, expires: Option<Moment>, out: &Path) -> Result<()> {
    let (subject, key) = (agent.id().subject(), agent.public_key());
    let (domain, selector) =
        (subject.domain().ok_or(saip_agent::Error::NoDomain)?.to_owned(), subject.instance.to_owned());
    let previous =
        arguments.previous_key.as_ref().map(|path| crate::stores::open(path, Some(agent.id()))).transpose()?;
    let declaration = Declaration {
        url: arguments.url.clone().unwrap_or_else(|| format!("https://{domain}/")),
        key: Some(key),
        expires: Some(expires.map_or(Moment::now().0 + YEAR, |moment| moment.0)),
        rollover: previous.map(|old| old.hand_over(&key)).transpose()?,
    };
    let text = declaration.to_string();
    ensure!(
        Record::parse(text.as_bytes()) == Some(Record::Declaration(declaration)),
        "--url must begin with https://, and hold no `;`"
    );
    agent.with_usage(Usage::ApertoId).save(out)?;
    eprintln!(
        "Wrote the private key of {domain}.apertoid.{selector} to {}. Publish these records, the first only once:",
        out.display()
    );
    let policy = arguments.policy.as_deref().unwrap_or("reject").to_ascii_lowercase();
    writeln!(std::io::stdout(), "_apertoid.{domain}. 300 IN TXT \"v=APERTOID1; p={policy}\"")?;
    Ok(writeln!(std::io::stdout(), "{selector}._apertoid.{domain}. 300 IN TXT {}", zone_strings(&text))?)
}

pub fn web_bot_auth(agent: Agent, directory: Option<String>, expires: Option<Moment>, out: &Path) -> Result<()> {
    let url: DirectoryUrl =
        directory.as_ref().context("give --directory, the site that will publish the key")?.parse()?;
    let key = WebKey::Ed25519(agent.public_key());
    // This protocol sends no id. The file's is for when the key also signs with another.
    let id = format!("{}.{TAG}.{}", url.host, key.thumbprint().to_ascii_lowercase());
    let id = AgentId::parse(&id).or(AgentId::parse(TAG))?;
    agent.with_id(id).with_usage(Usage::WebBotAuth(directory)).save(out)?;
    eprintln!("Wrote the private key of {}.{TAG}.{} to {}.", url.vendor(), key.thumbprint(), out.display());
    eprintln!("Serve this at {url}, as application/http-message-signatures-directory+json:");
    Ok(writeln!(std::io::stdout(), "{}", write_directory(&key, expires.map(|moment| moment.0)))?)
}

/// A text as a zone file has it: in quoted strings of at most 255 bytes, with escapes.
pub fn zone_strings(text: &str) -> String {
    let escaped = |byte: &u8| match byte {
        b' '..=b'~' if !b"\"\\".contains(byte) => char::from(*byte).to_string(),
        _ => format!("\\{byte:03}"),
    };
    let strings =
        text.as_bytes().chunks(255).map(|chunk| format!("\"{}\"", chunk.iter().map(escaped).collect::<String>()));
    strings.collect::<Vec<_>>().join(" ")
}
