//! `saip audit`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use saip_proto::{Header, Secret, SecretFile, decode_text};
use serde::Deserialize;
use zeroize::Zeroizing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the logged requests whose telemetry commitment is to this metadata. Fails if there is none
    Reveal {
        /// The agent's rolling secret
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// The metadata, exactly as the agent committed to it
        #[arg(long)]
        metadata: String,
        /// Look only at the request with this nonce
        #[arg(long)]
        nonce: Option<String>,
        /// The audit log, or - for standard input
        log: PathBuf,
    },
}

/// What is needed of a line.
#[derive(Deserialize)]
struct Line {
    header: Option<String>,
    seq: Option<u64>,
}

pub fn run(Command::Reveal { key, metadata, nonce, log }: &Command) -> Result<()> {
    let secret = read_secret(key).with_context(|| key.display().to_string())?;
    let input: Box<dyn Read> = match log.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(log).with_context(|| log.display().to_string())?),
    };
    let (mut commitments, mut matches) = (0, 0);
    for (number, text) in (1..).zip(BufReader::new(input).split(b'\n')) {
        let text = text.with_context(|| log.display().to_string())?;
        let Ok(line) = serde_json::from_slice::<Line>(&text) else {
            eprintln!("saip: line {number} is not an audit record, and is passed over");
            continue;
        };
        let Some(header) = line.header.as_ref().and_then(|text| Header::parse(text.as_bytes()).ok()) else { continue };
        let is_wanted = nonce.as_ref().is_none_or(|nonce| nonce == header.nonce);
        let Some((commitment, sequence)) = header.telemetry.zip(line.seq).filter(|_| is_wanted) else { continue };
        commitments += 1;
        if secret.rolling_key(header.id, sequence).has_tagged(metadata.as_bytes(), &commitment) {
            matches += 1;
            let Header { id, ts, nonce, .. } = header;
            writeln!(io::stdout(), "line {number} matches: id {id}, seq {sequence}, ts {ts}, nonce {nonce}")?;
        }
    }
    ensure!(commitments > 0, "the log holds no such request that a rolling key signed with telemetry");
    ensure!(matches > 0, "none of the {commitments} commitments is to this metadata under this secret");
    Ok(())
}

fn read_secret(path: &std::path::Path) -> Result<Secret> {
    let text = Zeroizing::new(decode_text(&Zeroizing::new(std::fs::read(path)?))?);
    Ok(text.parse::<SecretFile>()?.secret)
}
