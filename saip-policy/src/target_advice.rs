//! Says what to type in place of a subject that could not match whom it is meant for.

use std::net::Ipv4Addr;

use saip_input::MisplacedDomain;
use saip_proto::web_bot_auth::DirectoryUrl;
use saip_proto::{Pattern, Subject};

use crate::network_advice;

/// Why a valid pattern is surely a mistake. A command refuses it, but rules that are already kept stay valid.
pub fn pattern_mistake(pattern: &Pattern) -> Option<String> {
    let (text, Subject { vendor, .. }) = (pattern.to_string(), pattern.fields());
    let is_number = |label: &str| label.bytes().all(|byte| byte.is_ascii_digit());
    // No top-level domain is a number.
    let is_part_of_address = !vendor.contains([':', '/'])
        && vendor.rsplit_once('.').is_some_and(|(_, last)| is_number(last))
        && vendor.parse::<Ipv4Addr>().is_err();
    let is_only_numbers = text.contains('.') && text.split('.').all(is_number);
    let advice = match MisplacedDomain::in_subject(pattern.fields()) {
        _ if text.parse::<Ipv4Addr>().is_ok() => "only a [[rule]] or a command takes an address".into(),
        _ if is_only_numbers && let Some(advice) = network_advice::advice(&format!("{text}.*")) => advice,
        _ if is_part_of_address => {
            network_advice::advice(&text).unwrap_or("write a network like 10.0.0.0/8 or 192.0.2.7".into())
        }
        Some(misplaced) if vendor == Pattern::ANY && misplaced.has_common_ending() => subdomains(&misplaced.domain)?,
        _ => return None,
    };
    Some(format!("`{text}` is read as {}, which no agent is; {advice}", pattern.describe()))
}

/// For a text that is no subject at all.
pub(crate) fn advice(text: &str) -> Option<String> {
    if text.starts_with('/') {
        return Some("a rule on a path is a [[path]] entry in the configuration file".into());
    }
    site(text).or_else(|| subdomains(text))
}

/// `https://acme.example/`, or `acme.example:443`.
fn site(text: &str) -> Option<String> {
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest).trim_end_matches(['.', '*']);
    let url: DirectoryUrl = format!("https://{rest}").parse().ok().filter(|_| text.contains([':', '/']))?;
    let is_name = url.host.rsplit('.').next()?.starts_with(char::is_alphabetic);
    is_name.then(|| {
        format!(
            "for the agents that sign as that site, write `{}.*.*`, and for its crawlers one like `crawler:GPTBot`",
            url.authority()
        )
    })
}

/// `*.acme.example`, or `.acme.example`.
fn subdomains(text: &str) -> Option<String> {
    let domain = text.trim_start_matches('*').strip_prefix('.')?.trim_end_matches(['.', '*']);
    domain.parse::<Pattern>().ok()?;
    let example = if domain.contains('.') { domain.into() } else { format!("acme.{domain}") };
    Some(format!("write a domain like `{example}.*.*`, and give each of its subdomains a rule of its own"))
}
