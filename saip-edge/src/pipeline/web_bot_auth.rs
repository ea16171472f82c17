//! Web Bot Auth's steps from a signature to a proof: time, key, signature, body and nonce.

use saip_proto::web_bot_auth::{Claim, Digest, TAG, WebKey};
use saip_proto::{Outcome, Pattern, Subject};
use saip_verify::internal::{Directory, Signed, Stamp, host_matches, steps};

use super::case::{Bound, shed};
use super::{Case, Hint, Proof, Refusal, Settings};

/// In seconds.
const CLOCK_SKEW: u64 = 60;
/// The vendor of a signature that names no directory, and whose key is not pinned.
const NO_VENDOR: &str = "-";

/// The subject of a signature: that of its pinned key, or else of its directory.
pub fn name(claim: &Claim, settings: &Settings) -> String {
    let vendor = claim.directory.as_ref().map(|url| url.vendor());
    let own = Subject { vendor: vendor.as_deref().unwrap_or(NO_VENDOR), kind: TAG, instance: &claim.key_id };
    let Some((pattern, _)) = settings.pinned.by_thumbprint(&claim.key_id, own.vendor) else {
        return settings.vendors.name(own);
    };
    let Subject { vendor, kind, instance } = pattern.fields();
    let [kind, instance] = [(kind, own.kind), (instance, own.instance)]
        .map(|(given, own)| if given == Pattern::ANY { own } else { given });
    settings.vendors.name(Subject { vendor, kind, instance })
}

impl Case<'_> {
    pub(super) async fn establish_web_bot_auth(&self, claim: &Claim) -> Result<Proof, Refusal> {
        steps::note("header", || {
            format!("keyid {}, created {}, expires {}", claim.key_id, claim.created, claim.expires)
        });
        steps::note("signed string", || claim.base.clone());
        self.check_lifetime(claim)?;
        let (id, window) = (self.id.unwrap_or_default(), self.settings.windows.saip);
        let stamp = match (self.settings.web_bot_auth.single_use, &claim.nonce) {
            (false, _) => None,
            (true, None) => {
                return Err(Refusal::new(
                    Outcome::Malformed,
                    "this site serves a signature once, so it needs a `nonce`",
                )
                .with(Hint::Sign));
            }
            // A nonce is remembered for no longer than that.
            (true, Some(nonce)) => self
                .check_time("created", claim.created, window)
                .map(|()| Some(Stamp { id, nonce, ts: claim.created }))?,
        };
        let bound = match self.verify(claim).await {
            Ok(signed) => Bound::plain(signed),
            Err(failure) => return self.obey_new_rules().and(self.fail(Proof::Failed(failure), stamp)),
        };
        if !claim.digests.is_empty() {
            let body = self.request.body.digests().await.inspect_err(|_| self.charge_sender())?;
            if !claim.digests.iter().all(|digest| {
                *digest == Digest::Sha256(body.sha256) || Some(*digest) == body.sha512.map(Digest::Sha512)
            }) {
                return self.fail(
                    Proof::Failed(Refusal::new(Outcome::SigInvalid, "Content-Digest is not the hash of the body")),
                    stamp,
                );
            }
        }
        self.obey_new_rules()?;
        if let Some(stamp) = stamp {
            self.use_nonce(&bound, stamp, window).await?;
        }
        Ok(Proof::Bound(bound))
    }

    fn check_lifetime(&self, &Claim { created, expires, .. }: &Claim) -> Result<(), Refusal> {
        let (now, longest) = (self.now.unix(), self.settings.web_bot_auth.max_lifetime);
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
        Err(Refusal::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)))
    }

    async fn verify(&self, claim: &Claim) -> Result<Signed, Refusal> {
        self.require_https("Web Bot Auth")?;
        let hosts = &self.settings.web_bot_auth.hosts;
        if !hosts.is_empty() && !hosts.iter().any(|ours| host_matches(ours, self.request.message().host)) {
            return Err(Refusal::new(Outcome::SigInvalid, "the signature is for a host that is not this site's"));
        }
        if let Some((_, key)) = self.settings.pinned.by_thumbprint(&claim.key_id, self.subject.vendor) {
            steps::note("key", || "pinned in the configuration".into());
            return self.verify_under(key, claim).await;
        }
        let url = match &claim.directory {
            _ if WebKey::is_test_key(&claim.key_id) => Err("this is an RFC's test key, which anyone can sign with"),
            None => Err("there is no Signature-Agent, and this site has pinned no key with that thumbprint"),
            Some(url) => Ok(url),
        };
        let url = url.map_err(|cause| Refusal::new(Outcome::KeyUnknown, cause))?;
        let directory: Directory = self.shared.directories.keys(url, &claim.key_id, self.reputation).await?;
        let Some(listed) = directory.key(&claim.key_id) else {
            return Err(Refusal::new(Outcome::KeyUnknown, format!("{url} has no key whose thumbprint is `keyid`")));
        };
        match (self.now.unix(), *listed.lifetime.start(), *listed.lifetime.end()) {
            (now, _, end) if now > end => Err(Refusal::new(Outcome::Expired, format!("the key expired at {end}"))),
            (now, start, _) if now + CLOCK_SKEW < start => {
                Err(Refusal::new(Outcome::KeyUnknown, format!("the key is not valid before {start}")))
            }
            _ => self.verify_under(&listed.key, claim).await.inspect(|_| self.shared.directories.prove(&directory)),
        }
    }

    async fn verify_under(&self, key: &WebKey, claim: &Claim) -> Result<Signed, Refusal> {
        if claim.algorithm.as_ref().is_some_and(|named| named != key.algorithm()) {
            return Err(Refusal::new(
                Outcome::KeyMismatch,
                format!("`alg` is not {}, which the key is for", key.algorithm()),
            ));
        }
        // The base holds the key's thumbprint.
        let (base, remembered) = (claim.base.as_bytes(), &self.shared.remembered);
        let memo = remembered.key(base, &claim.signature);
        if let Some(signed) = remembered.get(memo) {
            return Ok(signed);
        }
        let signed = match (key, claim.signature[..].try_into()) {
            (WebKey::Ed25519(key), Ok(signature)) => self.check(*key, true, &base.into(), signature).await?,
            _ => {
                self.pipeline.batcher.turn(self.reputation).await.map_err(shed)?;
                Signed::by_web_key(key, base, &claim.signature)
            }
        };
        let detail = "the signature does not verify; sign the base in `signed_string`";
        let signed = signed
            .ok_or_else(|| Refusal::new(Outcome::SigInvalid, detail).with(Hint::SignedString(claim.base.clone())))?;
        remembered.insert(memo, signed.clone());
        Ok(signed)
    }
}
