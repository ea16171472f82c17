//! Privacy Pass (RFC 9577): an attester vouches for a client without learning where it goes, or telling who it is.

pub mod attester;
mod issuer_key;
mod period;
#[cfg(test)]
mod tests;
mod wire;

use attester::Attester;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::LocalBoxFuture;
use issuer_key::IssuerKey;
use period::Period;
use saip_proto::{Outcome, Pattern, Subject};
use sha2::{Digest, Sha256};
use wire::{SCHEME, Token, TokenChallenge};

use crate::check::Check;
use crate::failure::Failure;
use crate::name::Name;
use crate::proof::{Proof, Signer};
use crate::protocol::{Claim, Offer, Protocol, credentials};
use crate::replay::Stamp;
use crate::request::{Capacity, Request};
use crate::settings::Settings;
use crate::steps;

const NAME: &str = "privacy-pass";
/// That of a host name with a port.
const MAX_ORIGIN_LEN: usize = 260;
/// In seconds.
const CLOCK_SKEW: u64 = 60;

pub static PROTOCOL: Protocol = Protocol {
    name: NAME,
    headers: &["authorization"],
    scheme: Some(SCHEME),
    offers: |settings| settings.attesters.iter().map(|attester| attester as &dyn Offer).collect(),
    read: |request, settings, claims| {
        // A request that is signed has said who it is, and a token could only lower its class.
        if claims.is_empty()
            && let Some(redemption) = Redemption::read(request, settings)
        {
            claims.push(Box::new(redemption));
        }
        Ok(())
    },
};

/// A token that answers one of this site's challenges.
struct Redemption<'a> {
    token: Token,
    attester: &'a Attester,
    period: Period,
}

impl<'a> Redemption<'a> {
    /// Any other token belongs to the application: one for another issuer, origin or context, or of another type.
    fn read(request: &Request<'_>, settings: &'a Settings) -> Option<Self> {
        let token = credentials(request.headers, SCHEME).find_map(Token::from_credentials)?;
        let origin = origin(request, settings)?;
        let periods = Period::open_at(request.arrived.unix(), settings.windows.saip);
        let mut challenges = periods.flat_map(|period| settings.attesters.iter().map(move |it| (it, period)));
        let answered = challenges.find(|(attester, period)| {
            let context = period.redemption_context();
            Sha256::digest(challenge(attester, &context, &origin).to_bytes())[..] == token.challenge_digest
        });
        if answered.is_none() {
            steps::note("token", || format!("answers no challenge that now holds for {origin}, so it is passed over"));
        }
        answered.map(|(attester, period)| Self { token, attester, period })
    }

    async fn prove(&self, check: &Check<'_>) -> Result<Proof, Failure> {
        check.request.require(Capacity::ForAll)?;
        let nonce = URL_SAFE_NO_PAD.encode(self.token.nonce);
        let stamp = Stamp { id: check.name.id(), nonce: &nonce, ts: self.period.0 };
        match self.verify(check).await {
            Ok(signer) => {
                check.use_nonce_after_wait(&signer, stamp, check.settings.windows.saip).await.map_err(for_token)?;
                Ok(Proof::Confirmed)
            }
            Err(failure) => check.fail(Proof::Failed(failure), Some(stamp)).map_err(for_token),
        }
    }

    async fn verify(&self, check: &Check<'_>) -> Result<Signer, Failure> {
        let is_named = |key: &IssuerKey| key.id == self.token.key_id;
        let directory = check.resources.directories.keys(&self.attester.directory, is_named, None).await?;
        let key = directory.keys().iter().find(|key| is_named(key) && key.not_before <= check.now() + CLOCK_SKEW);
        let key = key.ok_or_else(|| {
            Failure::new(Outcome::KeyUnknown, format!("the token's key is not one that {} uses", self.attester.issuer))
        })?;
        check.wait_turn().await?;
        let signed = key.verify(&self.token).map(Signer::plain);
        signed.ok_or_else(|| Failure::new(Outcome::SigInvalid, "the token's authenticator does not verify"))
    }
}

impl Claim for Redemption<'_> {
    fn name(&self, settings: &Settings) -> Name {
        Offer::name(self.attester, settings)
    }

    fn aliases(&self, name: &Name) -> Vec<Pattern> {
        self.attester.aliases(name)
    }

    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>> {
        Box::pin(self.prove(check))
    }
}

impl Offer for Attester {
    fn name(&self, settings: &Settings) -> Name {
        Name::new(&format!("{}.{NAME}.token", self.issuer), &settings.vendors)
    }

    /// An issuer at another port is a vendor of its own, and restrictions on its host still bind it.
    fn aliases(&self, name: &Name) -> Vec<Pattern> {
        let host = Some(&*self.directory.host).filter(|host| *host != name.subject().vendor);
        Vec::from_iter(host.map(|vendor| Pattern::from_fields(Subject { vendor, ..name.subject() })))
    }

    fn challenge<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Option<String>> {
        Box::pin(async {
            let origin = origin(check.request, check.settings)?;
            let (now, window) = (check.now(), check.settings.windows.saip);
            let is_in_use = |key: &IssuerKey| key.not_before <= now;
            let directory = check.resources.directories.keys(&self.directory, is_in_use, None).await;
            let key = directory.as_ref().map_err(|failure| &*failure.cause).and_then(|directory| {
                directory
                    .keys()
                    .iter()
                    .find(|key| is_in_use(key))
                    .ok_or("it lists no key for token type 2 that is in use")
            });
            let key = key.inspect_err(|cause| report_unusable(self, cause, check)).ok()?;
            let period = Period::at(now, window);
            Some(
                challenge(self, &period.redemption_context(), &origin).to_header(&key.encoded, period.0 + window - now),
            )
        })
    }
}

/// The name of the site in a challenge. `None` if the request is for a host that is not the site's.
fn origin(request: &Request<'_>, settings: &Settings) -> Option<String> {
    let authority = request.authority();
    let is_own = (1..=MAX_ORIGIN_LEN).contains(&authority.len()) && settings.is_own_host(authority);
    (is_own && request.target().is_some()).then(|| request.message().authority())
}

fn challenge<'a>(attester: &'a Attester, redemption_context: &'a [u8; 32], origin: &'a str) -> TokenChallenge<'a> {
    TokenChallenge { issuer_name: &attester.issuer, redemption_context, origin_info: origin }
}

fn report_unusable(attester: &Attester, cause: &str, check: &Check<'_>) {
    let text = || format!("no client is challenged for a token from {}, since {cause}", attester.issuer);
    steps::note("challenge", text);
    if check.resources.recent.attester_log.admits() {
        tracing::warn!("{}", text());
    }
}

/// Puts a failure of the nonce cache in terms that a token's client can act on.
fn for_token(failure: Failure) -> Failure {
    match failure.outcome {
        Outcome::NonceReused => Failure::new(failure.outcome, "this token has been used"),
        Outcome::TimestampInvalid => Failure::new(failure.outcome, "this token's challenge is too old"),
        _ => failure,
    }
}
