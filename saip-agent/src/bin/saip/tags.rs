//! The arguments that put more than a key in a record.

use anyhow::{Context, Result, ensure};
use saip_agent::PublicKey;
use saip_input::TypedRate;
use saip_proto::{Mac, MacBinding, Rate};

use crate::moment::Moment;

#[derive(clap::Args)]
#[group(id = "tags", multiple = true)]
#[command(next_help_heading = "In the record")]
pub struct Arguments {
    /// When the key ends: a date, Unix seconds, or a time from now such as 365d
    #[arg(long, value_name = "TIME")]
    pub expires: Option<Moment>,
    /// A network that the agent calls from; may repeat
    #[arg(long, value_name = "PREFIX")]
    ip: Vec<String>,
    /// An autonomous system that it calls from; may repeat
    #[arg(long, value_name = "NUMBER")]
    asn: Vec<String>,
    /// Bind a MAC address: `virtual`, the name of a network interface, or XX:XX:XX:XX:XX:XX
    #[arg(long)]
    mac: Option<String>,
    /// Declare a letter of intent, for crawl, backup, monitor, api, smtp, iot or sync
    #[arg(long, value_name = "INTENT")]
    aloi: Option<String>,
    /// The paths that the agent keeps to, such as '/public/*,/sitemap.xml'
    #[arg(long, value_name = "GLOBS", requires = "aloi")]
    aloi_scope: Option<String>,
    /// The paths that it keeps out of, such as /admin,/private
    #[arg(long, value_name = "PATHS", requires = "aloi")]
    aloi_exclude: Option<String>,
    /// The rate that it keeps to, such as 10/sec
    #[arg(long, value_name = "RATE", requires = "aloi", value_parser = declared_rate)]
    aloi_rate: Option<String>,
    /// The User-Agent that it sends
    #[arg(long, value_name = "TEXT", requires = "aloi")]
    aloi_ua: Option<String>,
    /// When the letter ends
    #[arg(long, value_name = "TIME", requires = "aloi")]
    aloi_expires: Option<Moment>,
}

impl Arguments {
    pub fn warn_of_past_times(&self) {
        self.expires.inspect(|time| time.warn_if_past("--expires"));
        self.aloi_expires.inspect(|time| time.warn_if_past("--aloi-expires"));
    }

    /// Each as `name=value`.
    pub fn tags(&self, key: &PublicKey) -> Result<Vec<String>> {
        let binding = self.mac.as_deref().map(|given| binding(given, key)).transpose()?;
        let [expires, aloi_expires] = [self.expires, self.aloi_expires].map(|time| time.map(|time| time.0.to_string()));
        let list = |items: &[String]| (!items.is_empty()).then(|| items.join(","));
        let tags = [
            ("exp", expires),
            ("ip", list(&self.ip)),
            ("asn", list(&self.asn)),
            ("mac", binding.map(|binding| binding.mac().to_string())),
            ("mac-type", binding.map(|binding| binding.kind().into())),
            ("aloi", self.aloi.as_deref().map(str::to_ascii_lowercase)),
            ("aloi-scope", self.aloi_scope.clone()),
            ("aloi-exclude", self.aloi_exclude.clone()),
            ("aloi-rate", self.aloi_rate.clone()),
            ("aloi-ua", self.aloi_ua.clone()),
            ("aloi-expires", aloi_expires),
        ];
        Ok(tags.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?))).collect())
    }
}

/// A rate in a spelling that a record can have.
fn declared_rate(text: &str) -> Result<String> {
    if text.parse::<Rate>().is_ok() {
        return Ok(text.into());
    }
    let TypedRate { rate, count } = text.parse()?;
    // The agent would be sanctioned for a burst that it believes it has declared.
    ensure!(count == rate.count(), "a letter counts by the second, minute, hour or day; the nearest is {rate}");
    Ok(rate.to_string())
}

fn binding(given: &str, key: &PublicKey) -> Result<MacBinding> {
    if given.eq_ignore_ascii_case("virtual") {
        return Ok(MacBinding::Virtual(Mac::of_key(key)));
    }
    let of_interface = || std::fs::read_to_string(format!("/sys/class/net/{given}/address")).ok()?.trim().parse().ok();
    let mac = given.parse().ok().or_else(of_interface);
    mac.map(MacBinding::Real).context("--mac must be `virtual`, an interface of this host, or XX:XX:XX:XX:XX:XX")
}
