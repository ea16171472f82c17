//! `saip sign`.

use std::io::Write;

use anyhow::Result;
use http::{Method, Uri};
use saip_agent::Context;

use crate::{keys, target};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["url", "helo", "phase"]))]
pub struct Arguments {
    /// The request's method
    #[arg(long, short = 'X', default_value = "GET", value_parser = target::parse_method)]
    method: Method,
    /// Sign an SMTP session whose EHLO gives this name
    #[arg(long, value_name = "NAME", conflicts_with = "method")]
    helo: Option<String>,
    /// Sign a step of another protocol, such as MQTT-CONNECT
    #[arg(long, conflicts_with = "method")]
    phase: Option<String>,
    /// The URL. Its path and query are signed exactly as written
    #[arg(value_parser = target::parse_url)]
    url: Option<Uri>,
    #[command(flatten)]
    keys: keys::Arguments,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let target = arguments.url.as_ref().map(target::of).unwrap_or_default();
    let context = match (&arguments.helo, &arguments.phase) {
        (Some(helo), _) => Context::Smtp { helo },
        (_, Some(phase)) => Context::Phase(phase),
        _ => Context::Http { method: arguments.method.as_str(), target: &target },
    };
    let mut key = arguments.keys.open()?;
    let mut headers = key.headers(context)?;
    if arguments.url.is_some() {
        headers.extend(key.user_agent().map(|declared| ("User-Agent", declared.replace(char::is_control, " "))));
    } else {
        // Only HTTP has a place for the others.
        headers.truncate(1);
    }
    // This command never sees the answer, so it takes the request as accepted.
    if let Some(number) = key.number() {
        key.acknowledge(number.saturating_add(1))?;
    }
    Ok(headers.iter().try_for_each(|(name, value)| writeln!(std::io::stdout(), "{name}: {value}"))?)
}
