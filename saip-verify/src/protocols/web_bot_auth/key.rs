//! Finds the key that a signature names, by its thumbprint or by its `kid`.

use saip_proto::Outcome;
use saip_proto::web_bot_auth::{Claim, DIRECTORY_MEDIA_TYPE, ListedKey, WebKey, read_directory};

use crate::check::Check;
use crate::failure::Failure;
use crate::keys::{Directory, Listed};
use crate::steps;

/// In seconds.
pub const CLOCK_SKEW: u64 = 60;

pub enum Key<'a> {
    /// With its thumbprint.
    Pinned(&'a WebKey, &'a str),
    /// With its place in the directory.
    Listed(Directory<ListedKey>, usize),
}

impl Listed for ListedKey {
    const MEDIA_TYPE: &str = DIRECTORY_MEDIA_TYPE;

    fn read_all(body: &[u8]) -> Result<Vec<Self>, String> {
        read_directory(body).map_err(|error| error.to_string())
    }

    fn describe(&self) -> String {
        let kid = self.kid.iter().filter(|kid| **kid != self.thumbprint).map(|kid| format!(", kid {kid:?}"));
        format!("{} {}{}", self.key.algorithm(), self.thumbprint, String::from_iter(kid))
    }
}

impl<'a> Key<'a> {
    pub async fn find(check: &Check<'a>, claim: &'a Claim) -> Result<Self, Failure> {
        let (pinned, key_id) = (&check.settings.pinned, &*claim.key_id);
        if let Some((_, key)) = pinned.by_thumbprint(key_id, check.subject.vendor) {
            steps::note("key", || "pinned in the configuration".into());
            return Ok(Self::Pinned(key, key_id));
        }
        refuse_test_key(key_id)?;
        let Some(url) = &claim.directory else {
            let cause =
                "Signature-Agent is missing, or is ignored for its parameters, and this site has pinned no such key";
            return Err(unknown(cause.into()));
        };
        let is_named = |listed: &ListedKey| listed.is_named(key_id);
        let directory = check.resources.directories.keys(url, is_named, Some(check.reputation)).await?;
        // A `kid` cannot take the place of another key's thumbprint, and an ended key gives its `kid` up.
        let named = directory.keys().iter().enumerate().filter(|(_, listed)| is_named(listed));
        let best = named
            .min_by_key(|(_, listed)| (listed.thumbprint != key_id, require_in_date(listed, check.now()).is_err()));
        let (place, listed) =
            best.ok_or_else(|| unknown(format!("{url} has no key whose thumbprint or `kid` is `keyid`")))?;
        if pinned.by_thumbprint(&listed.thumbprint, check.subject.vendor).is_none() {
            refuse_test_key(&listed.thumbprint)?;
        }
        require_in_date(listed, check.now())?;
        Ok(Self::Listed(directory, place))
    }

    pub fn with_thumbprint(&self) -> (&WebKey, &str) {
        match self {
            Self::Pinned(key, thumbprint) => (key, thumbprint),
            Self::Listed(directory, place) => (&directory.keys()[*place].key, &directory.keys()[*place].thumbprint),
        }
    }

    /// For a key that has verified a request.
    pub fn prove(&self, check: &Check<'_>) {
        if let Self::Listed(directory, _) = self {
            check.resources.directories.prove(directory);
        }
    }
}

fn require_in_date(listed: &ListedKey, now: u64) -> Result<(), Failure> {
    match (*listed.lifetime.start(), *listed.lifetime.end()) {
        (_, end) if now > end => Err(Failure::new(Outcome::Expired, format!("the key expired at {end}"))),
        (start, _) if now + CLOCK_SKEW < start => Err(unknown(format!("the key is not valid before {start}"))),
        _ => Ok(()),
    }
}

fn refuse_test_key(thumbprint: &str) -> Result<(), Failure> {
    if WebKey::is_test_key(thumbprint) {
        return Err(unknown("this is an RFC's test key, which anyone can sign with".into()));
    }
    Ok(())
}

fn unknown(cause: String) -> Failure {
    Failure::new(Outcome::KeyUnknown, cause)
}
