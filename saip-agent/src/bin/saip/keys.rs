//! The arguments that say with which key to sign, and how.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use saip_agent::{
    Agent, AgentForm, AgentId, Algorithm, Breach, Context, Error, Headers, Mode, RollingAgent, SecretAgent, SignLayer,
    Usage, Violation,
};
use saip_proto::{KeyError, Letter};

use crate::moment::Moment;
use crate::{protocol, stores, target};

#[derive(clap::Args)]
#[group(id = "keys")]
pub struct Arguments {
    /// A file from `saip keygen`, or an Ed25519 private key as PEM, OpenSSH, JWK or base64
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The id to sign for [default: the key file's]
    #[arg(long)]
    id: Option<String>,
    /// The key that --key replaces. It signs until five minutes before --fallback-expires
    #[arg(long, value_name = "FILE", requires = "fallback_expires")]
    fallback: Option<PathBuf>,
    /// When the old key ends: a date, or Unix seconds
    #[arg(long, value_name = "TIME", requires = "fallback")]
    fallback_expires: Option<Moment>,
    #[command(flatten)]
    protocol: protocol::Arguments,
    /// For web-bot-auth: write Signature-Agent as a dictionary, not a bare string
    #[arg(long)]
    dictionary: bool,
    #[command(flatten)]
    public: PublicArguments,
    #[command(flatten)]
    shared: SharedArguments,
}

#[derive(Default, PartialEq, clap::Args)]
#[command(next_help_heading = "With an Ed25519 key")]
struct PublicArguments {
    /// Send the public key in the header (pk)
    #[arg(long)]
    pk: bool,
    /// Sign with a one-time key that the key file certifies (rpk and rcert)
    #[arg(long, conflicts_with = "pk")]
    rcert: bool,
    /// Sign as a vendor's delegate, with the token from `saip delegate` that is in this file
    #[arg(long, value_name = "FILE", conflicts_with = "rcert")]
    token: Option<PathBuf>,
    /// Admit a breach of the letter of intent, such as scope-exceeded=/private/x or rate-exceeded=25/sec
    #[arg(long, value_name = "VIOLATION=ATTEMPTED", value_parser = parse_report)]
    self_report: Option<(Violation, String)>,
}

#[derive(Default, PartialEq, clap::Args)]
#[command(next_help_heading = "With a shared secret")]
struct SharedArguments {
    /// The key file is a secret in bare base64. A file from `saip keygen` says so itself
    #[arg(long)]
    secret: bool,
    /// The same, for rolling keys
    #[arg(long)]
    rolling: bool,
    /// What rolling keys sign with: hmac-sha256 or ed25519 [default: hmac-sha256, until ed25519 has been used]
    #[arg(long, value_parser = parse_algorithm)]
    alg: Option<Algorithm>,
    /// Where the sequence is kept [default: the key file's name, with .seq added]
    #[arg(long, value_name = "FILE")]
    seq_file: Option<PathBuf>,
    /// Sign with this sequence number, not the next
    #[arg(long, value_name = "N")]
    seq: Option<u64>,
    /// Opt in to telemetry: commit to this metadata, such as 'geo=RS;fw=2.1.4', in tm
    #[arg(long, value_name = "METADATA")]
    telemetry: Option<String>,
}

/// A key that is ready to sign.
pub enum Key {
    Public { agent: Box<Agent>, mode: Mode, report: Option<Breach> },
    ApertoId(Box<Agent>),
    WebBotAuth { agent: Box<Agent>, directory: Option<String>, form: AgentForm },
    Secret(SecretAgent),
    Rolling { agent: RollingAgent, number: u64 },
}

impl Arguments {
    pub fn open(&self) -> Result<Key> {
        let id = self.id.as_deref().map(AgentId::parse).transpose().context("--id")?;
        let id = id.or(AgentId::parse("unnamed").ok().filter(|_| self.protocol.needs_no_id()));
        if self.shared.secret || self.shared.rolling {
            return self.open_secret(id);
        }
        match stores::open(&self.key, id) {
            Err(error) if matches!(error.downcast_ref(), Some(Error::Key(_, KeyError::Secret))) => self.open_secret(id),
            agent => {
                let agent = agent?;
                match self.protocol.usage(agent.usage())? {
                    Usage::Saip => self.with_public_key(agent),
                    usage => self.with_other_protocol(agent.into(), usage),
                }
            }
        }
    }

    fn with_other_protocol(&self, agent: Box<Agent>, usage: Usage) -> Result<Key> {
        ensure!(
            self.public == Default::default() && self.shared == Default::default() && self.fallback.is_none(),
            "one of these flags is only for --protocol saip"
        );
        let form = if self.dictionary { AgentForm::Dictionary } else { AgentForm::String };
        Ok(match usage {
            Usage::WebBotAuth(directory) => Key::WebBotAuth { agent, directory, form },
            _ => Key::ApertoId(agent),
        })
    }

    fn fallback(&self) -> Option<(&Path, u64)> {
        self.fallback.as_deref().zip(self.fallback_expires.map(|moment| moment.0))
    }

    fn with_public_key(&self, mut agent: Agent) -> Result<Key> {
        ensure!(
            self.shared == SharedArguments::default(),
            "--alg, --seq, --seq-file and --telemetry are for rolling keys; `saip keygen --rolling` makes their secret"
        );
        if let Some((path, until)) = self.fallback() {
            let old = stores::open(path, Some(agent.id()))?;
            agent = agent.with_fallback(old, until)?;
        }
        if let Some(path) = &self.public.token {
            agent = agent.with_token(stores::read(path)?.parse().with_context(|| path.display().to_string())?);
        }
        let mode = match (self.public.pk, self.public.rcert) {
            (true, _) => Mode::InHeader,
            (_, true) => Mode::OneTime,
            _ => Mode::Published,
        };
        let report = match (&self.public.self_report, &agent.record().letter) {
            (Some((violation, attempted)), Some(letter)) => {
                Some(Breach::new(*violation, declared(letter, *violation), attempted))
            }
            (Some(_), None) => bail!("{} holds no letter of intent to have broken", self.key.display()),
            (None, _) => None,
        };
        Ok(Key::Public { agent: Box::new(agent), mode, report })
    }

    fn open_secret(&self, id: Option<AgentId<'_>>) -> Result<Key> {
        ensure!(
            self.public == PublicArguments::default(),
            "--pk, --rcert, --token and --self-report need an Ed25519 key, not a shared secret"
        );
        ensure!(self.protocol.usage(&Usage::Saip)? == Usage::Saip, "only SAIP signs with a shared secret");
        let (mut agent, shared) = (stores::open_secret(&self.key, id)?, &self.shared);
        if let Some((path, until)) = self.fallback() {
            let old = stores::open_secret(path, Some(agent.id()))?;
            agent = agent.with_fallback(old, until)?;
        }
        if !(shared.rolling || agent.is_rolling()) {
            ensure!(
                *shared == SharedArguments { secret: shared.secret, ..Default::default() },
                "--alg, --seq, --seq-file and --telemetry are for rolling keys, and this secret is a plain one"
            );
            return Ok(Key::Secret(agent));
        }
        ensure!(
            self.fallback.is_none() || shared.seq_file.is_some(),
            "the sequence goes on through a rotation, so name its file with --seq-file"
        );
        let path = shared.seq_file.clone().unwrap_or_else(|| self.key.with_added_extension("seq"));
        let mut agent = match shared.alg {
            Some(algorithm) => agent.rolling(&path, algorithm),
            None => agent.resume(&path),
        }?;
        if let Some(metadata) = &shared.telemetry {
            agent = agent.with_telemetry(metadata);
        }
        Ok(Key::Rolling { number: shared.seq.unwrap_or(agent.next()), agent })
    }
}

impl Key {
    pub fn into_layer(self) -> Result<SignLayer> {
        Ok(match self {
            Self::Public { report: Some(_), .. } => bail!("--self-report is for one request"),
            Self::Public { agent, mode, .. } => SignLayer::new(agent.with_usage(Usage::Saip), mode),
            Self::ApertoId(agent) => SignLayer::new(agent.with_usage(Usage::ApertoId), Mode::Published),
            Self::WebBotAuth { agent, directory, form } => {
                SignLayer::new(agent.with_usage(Usage::WebBotAuth(directory)), Mode::Published).with_form(form)
            }
            Self::Secret(agent) => SignLayer::secret(agent),
            Self::Rolling { mut agent, number } => agent.advance_to(number).map(|()| SignLayer::rolling(agent))?,
        })
    }

    pub fn http_headers(&self, method: &str, url: &http::Uri, body: &[u8]) -> Result<Headers> {
        let target = &target::of(url);
        Ok(match self {
            Self::ApertoId(agent) => agent.apertoid_headers(method, target, body)?,
            Self::WebBotAuth { agent, directory, form } => {
                agent.web_bot_auth_headers(method, url, body, directory.as_deref().map(|url| (url, *form)))?
            }
            _ => self.headers(Context::Http { method, target })?,
        })
    }

    pub fn headers(&self, context: Context<'_>) -> Result<Headers> {
        Ok(match self {
            Self::ApertoId(_) | Self::WebBotAuth { .. } => bail!("this protocol signs only HTTP requests"),
            Self::Public { agent, mode, report } => {
                agent.headers(context, *mode, report.as_ref().map(|breach| (breach, Moment::now().0)))
            }
            Self::Secret(agent) => agent.headers(context),
            Self::Rolling { agent, number } => agent.headers_at(*number, context),
        }?)
    }

    /// The `User-Agent` that its letter declares.
    pub fn user_agent(&self) -> Option<&str> {
        if let Self::Public { agent, .. } = self { agent.record().letter.as_ref()?.user_agent() } else { None }
    }

    /// The sequence number that it signs with.
    pub fn number(&self) -> Option<u64> {
        if let Self::Rolling { number, .. } = self { Some(*number) } else { None }
    }

    /// Takes the verifier's word that `named` is next.
    pub fn acknowledge(&mut self, named: u64) -> Result<(), Error> {
        let Self::Rolling { agent, number } = self else { return Ok(()) };
        if named > *number {
            agent.advance_to(*number)?;
            agent.acknowledge(named)?;
            *number = named;
        }
        Ok(())
    }
}

/// The value of the tag that a violation breaks.
fn declared(letter: &Letter, violation: Violation) -> &str {
    let wanted = match violation {
        Violation::ScopeExceeded => "aloi-scope",
        Violation::ExclusionBreach => "aloi-exclude",
        Violation::RateExceeded => "aloi-rate",
        Violation::UaMismatch => "aloi-ua",
        Violation::AloiExpired => "aloi-expires",
        _ => "aloi",
    };
    letter.tags().find(|(name, _)| *name == wanted).map_or("", |(_, value)| value)
}

fn parse_report(text: &str) -> Result<(Violation, String)> {
    let (violation, attempted) = text.split_once('=').unwrap_or((text, ""));
    Ok((violation.to_ascii_lowercase().parse()?, attempted.into()))
}

pub fn parse_algorithm(text: &str) -> Result<Algorithm> {
    let known =
        [Algorithm::HmacSha256, Algorithm::Ed25519].into_iter().find(|known| known.as_str().eq_ignore_ascii_case(text));
    known.context("it can be hmac-sha256 or ed25519")
}
