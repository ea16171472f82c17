//! The values that the file and the command line spell as text.

use std::fmt;
use std::marker::PhantomData;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use saip_input::TypedRateError;
use saip_proto::AgentId;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

/// A value that is read from a string, so that its error has the string's line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_string(TextVisitor(PhantomData))
    }
}

struct TextVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> Visitor<'_> for TextVisitor<T> {
    type Value = Text<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<T>, E> {
        text.trim().parse().map(Text).map_err(E::custom)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        saip_input::listen_address(text).map(Self)
    }
}

/// The address of something that is not for the public.
#[derive(Clone, Copy, Debug)]
pub struct LocalAddress(pub SocketAddr);

impl FromStr for LocalAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        saip_input::local_address(text).map(Self)
    }
}

pub struct DnsServer(pub SocketAddr);

impl FromStr for DnsServer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let spelled = text.to_ascii_lowercase().replace("localhost", "127.0.0.1");
        let alone = || spelled.trim_matches(['[', ']']).parse().map(|address| SocketAddr::new(address, 53));
        let address = spelled.parse().or_else(|_| alone());
        address
            .map(Self)
            .map_err(|_| format!("{text:?} is not an IP address; write one like 192.0.2.53 or 127.0.0.1:5353"))
    }
}

/// A domain, in lower case and without a last dot.
pub struct Domain(pub String);

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let domain = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        if !domain.contains('.') || AgentId::parse(&domain).is_err() {
            return Err(format!(
                "{text:?} is not a domain; write one like acme.example, in its xn-- form if it is not ASCII"
            ));
        }
        Ok(Self(domain))
    }
}

/// A host without a port, in lower case. `*.` before a domain stands for any host under it.
pub struct Host(pub String);

impl Host {
    /// A warning if it is what nginx's users write for every other host.
    pub fn warning(&self) -> Option<String> {
        (self.0 == "_").then(|| "`_` is read as a host of that name, and not as every other host".into())
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(Ok(address)) = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).map(Ipv6Addr::from_str) {
            return Ok(Self(format!("[{address}]")));
        }
        let host = text.trim_end_matches('.').to_ascii_lowercase();
        let is_valid = AgentId::parse(host.strip_prefix("*.").unwrap_or(&host)).is_ok();
        is_valid.then_some(Self(host)).ok_or_else(|| {
            format!(
                "{text:?} is not a host; write one like site.example, *.site.example or [2001:db8::1], without a port"
            )
        })
    }
}

/// A length of time that is neither zero nor absurd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let century = Duration::from_secs(100 * 365 * 86_400);
        let span = saip_input::duration(text).map_err(|error| error.to_string())?;
        let is_sane = (Duration::from_millis(1)..=century).contains(&span);
        is_sane.then_some(Self(span)).ok_or_else(|| format!("{text:?} is not a length of time from 1ms to 99 years"))
    }
}

/// A [`Span`], or no time at all.
pub struct Delay(pub Duration);

impl FromStr for Delay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_zero = text.trim() == "0" || saip_input::duration(text).is_ok_and(|time| time.is_zero());
        if is_zero { Ok(Self(Duration::ZERO)) } else { text.parse().map(|Span(time)| Self(time)) }
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        span.0
    }
}

/// A size, as a number of units of `UNIT` bytes. It may name a unit of its own, and `1k` is 1,024 bytes, as in nginx.
pub struct Size<const UNIT: u64>(pub usize);

pub type Bytes = Size<1>;
pub type Mebibytes = Size<{ 1 << 20 }>;

impl<const UNIT: u64> FromStr for Size<UNIT> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_unit = text.ends_with(char::is_alphabetic);
        let reader = parse_size::Config::new().with_binary().with_default_factor(if has_unit { 1 } else { UNIT });
        match reader.parse_size(text.replace(char::is_whitespace, "")) {
            Ok(bytes) if bytes % UNIT != 0 => Err(format!("{text:?} is not a whole number of MiB")),
            Ok(bytes) if has_unit || !text.contains('.') => Ok(Self((bytes / UNIT) as usize)),
            _ => Err(format!("{text:?} is not a size; write a whole number, or one with a unit like 64k or 16M")),
        }
    }
}

/// A rate, or `None` for `"unlimited"`.
pub struct ConnectionLimit(pub Option<saip_policy::Limit>);

impl FromStr for ConnectionLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self(None));
        }
        text.parse().map(|limit| Self(Some(limit))).map_err(|error| match error {
            TypedRateError::Zero => "a rate of zero would let nobody connect; for no limit, write \"unlimited\"".into(),
            _ => format!("{error}; or write \"unlimited\""),
        })
    }
}
#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use saip_proxy::UpstreamUrl;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(1000))]

        #[test]
        fn an_address_is_read_as_it_prints(ip: std::net::IpAddr, port: u16) {
            let address = SocketAddr::new(ip, port);
            prop_assert_eq!(address.to_string().parse().map(|ListenAddress(read)| read), Ok(address));
            prop_assert_eq!(address.to_string().parse().map(|DnsServer(read)| read), Ok(address));
            prop_assert_eq!(ip.to_string().parse().map(|DnsServer(read)| read), Ok(SocketAddr::new(ip, 53)));
            prop_assert!(ip.to_string().parse::<ListenAddress>().is_err());
        }

        #[test]
        fn a_domain_loses_its_case_and_its_last_dot(name in "[a-z]{1,9}(\\.[a-z]{1,9}){1,3}", dot in "\\.?") {
            prop_assert_eq!((name.to_uppercase() + &dot).parse().map(|Domain(read)| read), Ok(name));
        }

        #[test]
        fn a_span_is_read_unless_it_is_zero_or_over_a_century(days in prop_oneof![0..3_u64, 36_499..36_503_u64, 0..99_999_u64]) {
            let expected = (1..=36_500).contains(&days).then(|| Span(Duration::from_secs(days * 86_400)));
            prop_assert_eq!(format!("{days}d").parse().ok(), expected);
        }

        #[test]
        fn a_control_character_is_refused_and_stays_out_of_the_error(text in "(http://)?[ -~é]{0,9}\u{1b}[ -~é]{0,9}") {
            let errors = [
                text.parse::<ListenAddress>().err(),
                text.parse::<DnsServer>().err(),
                text.parse::<Domain>().err(),
                text.parse::<Span>().err(),
                text.parse::<UpstreamUrl>().err(),
            ];
            for error in errors {
                prop_assert!(error.as_ref().is_some_and(|error| !error.contains(char::is_control)), "{:?}", error);
            }
        }
    }
}
