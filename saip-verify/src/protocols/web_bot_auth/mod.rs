//! Web Bot Auth's steps from a signature to a proof: time, key, signature, body and nonce.

mod key;
mod mistakes;
mod name;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::LocalBoxFuture;
use key::{CLOCK_SKEW, Key};
use saip_proto::web_bot_auth::{self, Claim, Digest, TAG, WebKey};
use saip_proto::{Outcome, Pattern};

use crate::batch::Signed;
use crate::check::Check;
use crate::failure::{Failure, Hint};
use crate::name::Name;
use crate::proof::{Proof, Signer};
use crate::protocol::{self, Protocol};
use crate::replay::Stamp;
use crate::settings::Settings;
use crate::steps;

pub static PROTOCOL: Protocol = Protocol {
    name: TAG,
    headers: &["signature-input", "signature", "signature-agent"],
    scheme: None,
    offers: |_| Vec::new(),
    read: |request, _, claims| {
        for claim in web_bot_auth::read(&request.message()).map_err(|error| error.to_string())? {
            claims.push(Box::new(claim));
        }
        Ok(())
    },
};

impl protocol::Claim for Claim {
    fn name(&self, settings: &Settings) -> Name {
        name::of(self, &self.key_id, settings)
    }

    fn aliases(&self, name: &Name) -> Vec<Pattern> {
        name::aliases(self, name)
    }

    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>> {
        Box::pin(prove(check, self))
    }
}

async fn prove(check: &Check<'_>, claim: &Claim) -> Result<Proof, Failure> {
    steps::note("header", || format!("keyid {}, created {}, expires {}", claim.key_id, claim.created, claim.expires));
    steps::note("signed string", || claim.base.clone());
    check_lifetime(check, claim)?;
    let (id, window) = (check.name.id(), check.settings.windows.saip);
    let stamp = match (check.settings.web_bot_auth.single_use, &claim.nonce) {
        (false, _) => None,
        (true, None) => {
            let failure = Failure::new(Outcome::Malformed, "this site serves a signature once, so it needs a `nonce`");
            return Err(failure.with(Hint::Nonce(STANDARD.encode(saip_limits::random_bytes::<64>()))));
        }
        // A nonce is remembered for no longer than that.
        (true, Some(nonce)) => check
            .require_time("created", claim.created, window)
            .map(|()| Some(Stamp { id, nonce, ts: claim.created }))?,
    };
    let key = match find_key(check, claim).await {
        Ok(key) => key,
        Err(failure) => return check.fail(Proof::Failed(failure), stamp),
    };
    let (_, thumbprint) = key.with_thumbprint();
    let real = (thumbprint != claim.key_id).then(|| name::of(claim, thumbprint, check.settings));
    let stamp = stamp.map(|stamp| Stamp { id: real.as_ref().map_or(id, Name::id), ..stamp });
    check.renamed.set(real.clone());
    let signer = match verify_under(check, &key, claim).await {
        Ok(signed) => Signer::plain(signed),
        Err(failure) => return check.fail(Proof::Failed(failure), stamp),
    };
    key.prove(check);
    if !claim.digests.is_empty() {
        let body = check.request.body.digests().await.inspect_err(|_| check.charge_sender())?;
        if !claim
            .digests
            .iter()
            .all(|digest| *digest == Digest::Sha256(body.sha256) || Some(*digest) == body.sha512.map(Digest::Sha512))
        {
            return check.fail(
                Proof::Failed(Failure::new(Outcome::SigInvalid, "Content-Digest is not the hash of the body")),
                stamp,
            );
        }
    }
    if let Some(stamp) = stamp {
        check.use_nonce_after_wait(&signer, stamp, window).await?;
    }
    Ok(Proof::Signed(signer))
}

fn check_lifetime(check: &Check<'_>, &Claim { created, expires, .. }: &Claim) -> Result<(), Failure> {
    let (now, longest) = (check.now(), check.settings.web_bot_auth.max_lifetime);
    steps::note(steps::SIGNED_AT, || created.to_string());
    let detail = match expires.checked_sub(created) {
        None => "`expires` is before `created`".into(),
        Some(_) if created > now + CLOCK_SKEW => {
            format!("`created` is {} s ahead of the server's time, which is {now}", created - now)
        }
        Some(_) if expires + CLOCK_SKEW < now => {
            format!("the signature expired {} s before the server's time, which is {now}", now - expires)
        }
        Some(lifetime) if lifetime > longest => {
            format!("the signature lasts {lifetime} s, and may last {longest} s")
        }
        Some(_) => return Ok(()),
    };
    Err(Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)))
}

async fn find_key<'a>(check: &Check<'a>, claim: &'a Claim) -> Result<Key<'a>, Failure> {
    check.require_https("Web Bot Auth")?;
    if !check.settings.is_own_host(check.request.authority()) {
        steps::note(steps::MISTAKE, || {
            let hosts = check.settings.web_bot_auth.hosts.join(", ");
            format!("the host is none of {hosts}; if it is the site's, list it in web_bot_auth.hosts")
        });
        return Err(Failure::new(Outcome::SigInvalid, "the signature is for a host that is not this site's"));
    }
    Key::find(check, claim).await
}

async fn verify_under(check: &Check<'_>, found: &Key<'_>, claim: &Claim) -> Result<Signed, Failure> {
    let (key, _) = found.with_thumbprint();
    if claim.algorithm.as_ref().is_some_and(|named| named != key.algorithm()) {
        return Err(Failure::new(
            Outcome::KeyMismatch,
            format!("`alg` is not {}, which the key is for", key.algorithm()),
        ));
    }
    let mut signed = verify_base(check, found, claim.base.as_bytes(), &claim.signature).await?;
    if signed.is_none()
        && let Some(base) = base_with_forwarded_port(check, claim)
    {
        signed = verify_base(check, found, base.as_bytes(), &claim.signature).await?;
    }
    if signed.is_none() && steps::is_recording() {
        mistakes::behind(claim, key, check.request.headers)
            .into_iter()
            .for_each(|it| steps::note(steps::MISTAKE, || it));
    }
    let detail = "the signature does not verify; sign the base in `signed_string`";
    signed.ok_or_else(|| Failure::new(Outcome::SigInvalid, detail).with(Hint::SignedString(claim.base.clone())))
}

async fn verify_base(
    check: &Check<'_>,
    key: &Key<'_>,
    base: &[u8],
    signature: &[u8],
) -> Result<Option<Signed>, Failure> {
    let (cache, (key, thumbprint)) = (&check.resources.recent.signatures, key.with_thumbprint());
    let cache_key = cache.key(thumbprint, base, signature);
    if let Some(signed) = cache.get(cache_key) {
        return Ok(Some(signed));
    }
    let signed = match (key, signature.try_into()) {
        (WebKey::Ed25519(key), Ok(signature)) => check.verify(*key, true, &base.into(), signature).await?,
        _ => {
            check.wait_turn().await?;
            Signed::by_web_key(key, base, signature)
        }
    };
    Ok(signed.inspect(|signed| cache.insert(cache_key, check.subject.vendor, signed.clone())))
}

/// What the signature covers if the client has called the port that its proxy gives apart from the host.
fn base_with_forwarded_port(check: &Check<'_>, claim: &Claim) -> Option<String> {
    let (host, message) = (check.request.authority_with_forwarded_port()?, check.request.message());
    let position = web_bot_auth::read(&message).ok()?.iter().position(|other| other == claim)?;
    let claims = web_bot_auth::read(&web_bot_auth::Message { host: &host, ..message }).ok()?;
    Some(claims.into_iter().nth(position)?.base)
}
