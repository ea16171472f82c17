//! `saip sign`.

use std::io::Write;

use anyhow::Result;
use http::{Method, Uri};
use saip_agent::Context;

use crate::{keys, target};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["url", "helo", "phase"]))]
pub struct Arguments {
    /// The request's method [default: GET, or POST with --data]
    #[arg(long, short = 'X', value_parser = target::parse_method)]
    method: Option<Method>,
    /// The body, which apertoid and web-bot-auth sign: text, @FILE, or @- for standard input
    #[arg(long, short, requires = "url")]
    data: Option<String>,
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
    let (mut key, data) = (arguments.keys.open()?, arguments.data.as_deref());
    let mut headers = match (&arguments.url, &arguments.helo) {
        (Some(url), _) => {
            key.http_headers(target::method(arguments.method.as_ref(), data).as_str(), url, &target::body(data)?)?
        }
        (_, Some(helo)) => key.headers(Context::Smtp { helo })?,
        _ => key.headers(Context::Phase(arguments.phase.as_deref().unwrap_or_default()))?,
    };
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
