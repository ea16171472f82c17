//! The arguments that choose a protocol.

use anyhow::{Result, ensure};
use saip_agent::Usage;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Protocol {
    Saip,
    Apertoid,
    #[value(alias = "web_bot_auth")]
    WebBotAuth,
}

#[derive(clap::Args)]
#[group(id = "protocols")]
pub struct Arguments {
    /// The protocol [default: the key file's, or else saip]
    #[arg(long, value_enum, ignore_case = true)]
    protocol: Option<Protocol>,
    /// For web-bot-auth: the Signature-Agent, where the key is published, such as https://acme.example
    #[arg(long, value_name = "URL", visible_alias = "signature-agent")]
    directory: Option<String>,
}

impl Arguments {
    /// `stored` is what the key file says.
    pub fn usage(&self, stored: &Usage) -> Result<Usage> {
        let usage = match (self.protocol, stored) {
            (None | Some(Protocol::WebBotAuth), Usage::WebBotAuth(url)) => {
                Usage::WebBotAuth(self.directory.clone().or(url.clone()))
            }
            (Some(Protocol::WebBotAuth), _) => Usage::WebBotAuth(self.directory.clone()),
            (Some(Protocol::Apertoid), _) => Usage::ApertoId,
            (Some(Protocol::Saip), _) => Usage::Saip,
            (None, stored) => stored.clone(),
        };
        ensure!(
            self.directory.is_none() || matches!(usage, Usage::WebBotAuth(_)),
            "--directory needs --protocol web-bot-auth"
        );
        Ok(usage)
    }

    pub fn needs_no_id(&self) -> bool {
        self.protocol == Some(Protocol::WebBotAuth)
    }
}
