//! `saip delegate`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use saip_agent::{AgentId, Delegate, Delegation};
use saip_input::MisplacedDomain;
use saip_proto::Pattern;

use crate::moment::Moment;

/// A verifier's clock may be a little behind.
const BACKDATING: u64 = 60;

#[derive(clap::Args)]
pub struct Arguments {
    /// The vendor-wide key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Who may show the token: key:PUBLIC_KEY gives class 3, and ip:PREFIX or asn:NUMBER class 2
    #[arg(long, value_name = "INFRA")]
    to: Delegate,
    /// The ids that they may use, such as 'acme.example.crawler.*'
    #[arg(long, value_name = "PATTERN")]
    subject: Pattern,
    /// The paths that they may ask for, such as '/public/*,/sitemap.xml'. Only '*' covers mail too
    #[arg(long, value_name = "GLOBS")]
    paths: String,
    /// When the token begins [default: a minute ago]
    #[arg(long, value_name = "TIME")]
    from: Option<Moment>,
    /// When it ends: a date, Unix seconds, or a time from now such as 30d
    #[arg(long, value_name = "TIME", default_value = "1d")]
    until: Moment,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (from, until) = (arguments.from.map_or(Moment::now().0 - BACKDATING, |from| from.0), arguments.until.0);
    ensure!(from <= until, "the token would end before it begins");
    let subject = arguments.subject.clone();
    let vendor =
        AgentId::parse(subject.fields().vendor).map_err(|_| anyhow::anyhow!("--subject must name its vendor"))?;
    let agent = crate::stores::open(&arguments.key, Some(vendor))?;
    eprintln!("The token is for {}, from {from} until {until} in Unix seconds.", subject.describe());
    if let Some(MisplacedDomain { domain, .. }) = MisplacedDomain::in_subject(subject.fields()) {
        eprintln!("warning: for the agents of {domain}, write --subject like '{domain}.*.*' or '{domain}.crawler.*'");
    }
    let token =
        agent.delegate(&Delegation { delegate: arguments.to, from, until, subject, paths: arguments.paths.clone() })?;
    Ok(writeln!(std::io::stdout(), "{token}")?)
}
