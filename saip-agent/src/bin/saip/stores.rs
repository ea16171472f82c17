//! The arguments that say where a key is kept, passphrases, and `saip protect`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use saip_agent::{Agent, AgentId, Error, Place, SecretAgent};
use saip_input::file_text;
use zeroize::Zeroizing;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Encrypted,
    Pkcs11,
    Tpm,
}

#[derive(clap::Args)]
#[group(id = "stores")]
#[command(next_help_heading = "Where the key is kept")]
pub struct Arguments {
    /// A passphrase or PIN comes from the file that SAIP_PASSPHRASE_FILE names, or from the terminal [default: a plain file]
    #[arg(long, value_enum, ignore_case = true)]
    store: Option<Kind>,
    /// For pkcs11: the token's library
    #[arg(long, value_name = "FILE", requires = "store", required_if_eq("store", "pkcs11"))]
    module: Option<PathBuf>,
    /// For pkcs11: the token's label
    #[arg(long, value_name = "LABEL", requires = "store", required_if_eq("store", "pkcs11"))]
    token_label: Option<String>,
    /// For tpm: the way to the chip
    #[arg(long, requires = "store", default_value = "device:/dev/tpmrm0")]
    tcti: String,
}

#[derive(clap::Args)]
pub struct Protect {
    /// A plain file from `saip keygen`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The file to make
    #[arg(long, value_name = "FILE", requires = "store")]
    out: PathBuf,
    #[command(flatten)]
    store: Arguments,
}

/// A place, with its passphrase or PIN.
pub struct Chosen {
    pub place: Place,
    passphrase: Option<Zeroizing<String>>,
}

impl Arguments {
    pub fn choose(&self) -> Result<Option<Chosen>> {
        let (place, passphrase) = match self.store {
            None => return Ok(None),
            Some(Kind::Encrypted) => {
                let new = passphrase("New passphrase")?;
                ensure!(new == passphrase("The same again")?, "the two passphrases differ");
                (Place::Encrypted, Some(new))
            }
            Some(Kind::Pkcs11) => (
                Place::Pkcs11 {
                    module: self.module.clone().unwrap_or_default(),
                    token: self.token_label.clone().unwrap_or_default(),
                },
                Some(passphrase("PIN")?),
            ),
            Some(Kind::Tpm) => (Place::Tpm { tcti: self.tcti.clone() }, None),
        };
        Ok(Some(Chosen { place, passphrase }))
    }
}

impl Chosen {
    pub fn passphrase(&self) -> Option<&str> {
        self.passphrase.as_ref().map(|text| text.as_str())
    }
}

pub fn protect(Protect { key, out, store }: &Protect) -> Result<()> {
    let (text, chosen) = (read(key)?, store.choose()?.context("give --store")?);
    let [old, new] = [key, out].map(|path| path.with_added_extension("seq"));
    ensure!(!new.exists(), "{} exists; choose another name", new.display());
    saip_agent::protect(&text, out, &chosen.place, chosen.passphrase())?;
    if old.exists() {
        // With a link, the sequence goes on whichever of the two files signs.
        std::fs::hard_link(&old, &new)
            .or_else(|_| std::fs::copy(&old, &new).map(drop))
            .with_context(|| format!("cannot carry the sequence over to {}", new.display()))?;
    }
    eprintln!("Wrote {}. {} still holds the key in the clear; remove it.", out.display(), key.display());
    Ok(())
}

pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Agent> {
    unlocking(path, |passphrase| Agent::unlock(path, id, passphrase))
}

pub fn open_secret(path: &Path, id: Option<AgentId<'_>>) -> Result<SecretAgent> {
    unlocking(path, |passphrase| SecretAgent::unlock(path, id, passphrase))
}

/// For a key whose id does not matter.
pub fn open_any(path: &Path) -> Result<Agent> {
    open(path, AgentId::parse("unnamed").ok())
}

fn unlocking<T>(path: &Path, unlock: impl Fn(Option<&str>) -> Result<T, Error>) -> Result<T> {
    match unlock(None) {
        Err(Error::Locked(_)) => {}
        opened => return Ok(opened?),
    }
    let given = passphrase(&format!("Passphrase or PIN of {}", path.display()))?;
    // It is not tried again without the spaces, since a token locks after a few wrong PINs.
    match unlock(Some(&given)) {
        Err(error) if given.is_empty() => Err(error).context("the passphrase is empty"),
        Err(error) if given.trim() != *given => {
            Err(error).context("the passphrase has spaces or blank lines around it")
        }
        opened => Ok(opened?),
    }
}

fn passphrase(prompt: &str) -> Result<Zeroizing<String>> {
    match std::env::var_os("SAIP_PASSPHRASE_FILE") {
        Some(path) => Ok(read(path.as_ref())?.trim_end_matches(['\r', '\n']).to_owned().into()),
        None => rpassword::prompt_password(format!("{prompt}: "))
            .map(Into::into)
            .context("there is no terminal to ask for the passphrase or PIN; set SAIP_PASSPHRASE_FILE"),
    }
}

pub fn read(path: &Path) -> Result<Zeroizing<String>> {
    let read = || anyhow::Ok(file_text(&Zeroizing::new(std::fs::read(path)?))?.into());
    read().with_context(|| path.display().to_string())
}
