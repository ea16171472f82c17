//! `saip keygen`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use saip_agent::{Agent, AgentId};
use saip_proto::{Record, RecordName, Subject};

#[derive(clap::Args)]
pub struct Arguments {
    /// The agent's id: DOMAIN.TYPE.INSTANCE, such as acme.example.crawler.nyc-042
    #[arg(long)]
    id: String,
    /// The key file to make. It gets mode 0600, and is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The domain of a short vendor name, as in acme.crawler.nyc-042
    #[arg(long)]
    domain: Option<String>,
    /// Print the vendor's record, whose key may sign for any instance, instead of this instance's
    #[arg(long)]
    vendor_wide: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let id = AgentId::parse(&arguments.id).context("--id")?;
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

    let key = Agent::create(&arguments.out, id)?.public_key();
    eprintln!("Wrote the private key of {id} to {}. Publish this record:", arguments.out.display());
    writeln!(std::io::stdout(), "{name} 300 IN TXT \"{}\"", Record::for_key(key))?;
    if domain.is_none() {
        eprintln!("Put your domain in place of {placeholder}, or give --domain.");
    }
    if claimed.domain().is_none() {
        let (vendor, domain) = (claimed.vendor, domain.unwrap_or(placeholder));
        eprintln!(
            "`{vendor}` is a short name, so a site finds the record only with:\n\n[vendors]\n{vendor} = \"{domain}\""
        );
    }
    let subject = if arguments.vendor_wide { format!("{}.*.*", claimed.vendor) } else { id.to_string() };
    eprintln!("\nOr a site can pin the key:\n\n[[key]]\nsubject = \"{subject}\"\npublic = \"{key}\"");
    Ok(())
}
