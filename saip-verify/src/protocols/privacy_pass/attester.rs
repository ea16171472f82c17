//! An issuer of tokens that the operator trusts.

use std::str::FromStr;

use saip_proto::web_bot_auth::DirectoryUrl;

const DIRECTORY: &str = "/.well-known/private-token-issuer-directory";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attester {
    /// Its host, with its port unless that is 443.
    pub issuer: String,
    pub(super) directory: DirectoryUrl,
}

impl FromStr for Attester {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = format!("https://{text}{DIRECTORY}").parse::<DirectoryUrl>().ok();
        let directory = url.filter(|url| !text.contains(['/', '?', '#']) && url.port != 0).ok_or_else(|| {
            format!("{text:?} is not an issuer's name; write one like issuer.example or issuer.example:8443")
        })?;
        Ok(Self { issuer: directory.authority(), directory })
    }
}
