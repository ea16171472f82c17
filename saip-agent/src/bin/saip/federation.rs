//! The commands of `saip registry` that are about its federation.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use saip_agent::Agent;
use saip_net::registry::Registry;
use saip_net::web;
use saip_proto::PublicKey;
use saip_proto::registry::{Action, Change, Envelope, Info, Member, Roster, Vote};

use crate::output::say;
use crate::{stores, submit};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the members, and how available each has been
    Members,
    /// As the operator: vote to admit a registry
    Admit {
        #[arg(allow_hyphen_values = true)]
        member: PublicKey,
        #[arg(value_parser = web::base_url)]
        url: String,
    },
    /// As the operator: vote to remove a member
    Expel {
        #[arg(allow_hyphen_values = true)]
        member: PublicKey,
    },
    /// As the operator: give this registry's notice. Keep it running until the others have it
    Leave,
    /// Verify the membership log: each entry's inclusion and votes, and that it only adds to the last checkpoint
    Audit {
        /// Where the last checkpoint is kept
        #[arg(long, value_name = "FILE")]
        checkpoint: PathBuf,
    },
}

pub async fn run(registry: &Registry, command: &Command, operator: impl FnOnce() -> Result<Agent>) -> Result<()> {
    let info = registry.get_signed::<Info>("info");
    let change = match command {
        Command::Members => return info.await?.members.iter().try_for_each(say),
        Command::Audit { checkpoint } => return audit(registry, checkpoint).await,
        Command::Admit { member, url } => Change::Join(Member { key: *member, url: url.clone() }),
        Command::Expel { member } => Change::Remove(*member),
        Command::Leave => Change::Remove(registry.key),
    };
    let (Info { federation, terms, .. }, operator) = (info.await?, operator()?);
    let term = terms.iter().find(|(key, _)| *key == change.key()).map_or(0, |(_, term)| *term);
    let vote = operator.envelope(&Vote { federation, change, term, ts: saip_net::now() })?;
    submit::send(registry, &operator, Action::Vote { vote }).await
}

async fn audit(registry: &Registry, path: &Path) -> Result<()> {
    let read = || {
        serde_json::from_str::<Envelope>(&stores::read(path)?)
            .with_context(|| format!("{} is no checkpoint", path.display()))
    };
    let known = path.try_exists()?.then(read).transpose()?;
    let ((signed, checkpoint), mut roster) = (registry.checkpoint(known.as_ref()).await?, Roster::default());
    for index in 0..checkpoint.size {
        roster
            .apply(&registry.entry(&checkpoint, index).await?)
            .with_context(|| format!("entry {index} of the log does not hold"))?;
    }
    let draft = path.with_added_extension("new");
    std::fs::write(&draft, serde_json::to_string(&signed)?)
        .and_then(|()| std::fs::rename(draft, path))
        .with_context(|| path.display().to_string())?;
    let history = if known.is_some() { "only add to the last checkpoint" } else { "are now the checkpoint" };
    say(format_args!("federation {}: its {} entries hold, and {history}", roster.federation, checkpoint.size))?;
    roster.members.iter().try_for_each(|(key, url)| say(format_args!("{key}@{url}")))
}
