//! `saip registry renegotiate`.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use saip_agent::{Agent, Algorithm, PublicKey, SecretAgent};
use saip_net::registry::Registry;
use saip_proto::SecretFile;
use saip_proto::registry::{Action, Blob, Quote, Reason};

use crate::{keys, stores};

#[derive(clap::Args)]
#[group(id = "renegotiation")]
pub struct Arguments {
    /// The key of the verifier or fleet that the seed is for
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    verifier: PublicKey,
    /// system-restart, backup-restore or corruption
    #[arg(long, value_parser = |text: &str| serde_json::from_value::<Reason>(text.to_ascii_lowercase().replace('_', "-").into()))]
    reason: Reason,
    /// What the rolling keys will sign with: ed25519, or hmac-sha256 if that verifier has never had Ed25519 from this id
    #[arg(long, value_parser = keys::parse_algorithm, default_value = "ed25519")]
    alg: Algorithm,
    /// The file to make for the seed. Its sequence goes beside it
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    store: stores::Arguments,
}

pub async fn run(
    registry: &Registry,
    agent: &Agent,
    Arguments { verifier, reason, alg, out, store }: &Arguments,
) -> Result<()> {
    let (id, sequence, chosen) = (agent.id(), out.with_added_extension("seq"), store.choose()?);
    // The old seed ends with this request, so first see that the new one can be kept.
    let save = |text: &str| -> Result<()> {
        match &chosen {
            Some(chosen) => saip_agent::protect(text, out, &chosen.place, chosen.passphrase())?,
            None => {
                let mut file = std::fs::File::options()
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(out)
                    .with_context(|| out.display().to_string())?;
                file.write_all(text.as_bytes()).and_then(|()| file.sync_all())?;
            }
        }
        Ok(())
    };
    ensure!(!sequence.exists(), "{} exists; choose another name", sequence.display());
    save(&SecretFile::write(&[0; 32], id, true, None))?;
    std::fs::remove_file(out)?;

    let ask = |reply_key| {
        let quote = agent.store().quote(&Quote::challenge(id.as_str(), &reply_key))?;
        let evidence = quote.map(|quote| Quote { attest: Blob(quote.attest), signature: Blob(quote.signature) });
        Ok(Action::Renegotiate {
            id: id.to_string(),
            verifier: *verifier,
            reason: *reason,
            alg: *alg,
            reply_key,
            evidence,
        })
    };
    let (seed, bytes) = registry.seed(ask, |request| Ok(agent.envelope(request)?)).await?;
    save(&SecretFile::write(&bytes, id, true, None))?;
    SecretAgent::unlock(out, None, chosen.as_ref().and_then(stores::Chosen::passphrase))?
        .rolling(&sequence, *alg)?
        .advance_to(seed.start)?;
    eprintln!("Wrote the seed of {id} to {}. Its sequence starts at {}.", out.display(), seed.start);
    Ok(())
}
