//! Renegotiation (SAIP 7.3 and 7.5). A seed is for one instance and one verifier.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use rusqlite::{OptionalExtension, params};
use saip_proto::registry::{Blob, Event, Quote, Reason, Seed};
use saip_proto::{Algorithm, PublicKey};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::call::Call;
use crate::database::{DAY, Queries, now};
use crate::directory::{Instance, announce};
use crate::problem::{Answer, Problem, refuse};

const MAX_IN_A_DAY: u32 = 3;
/// How many of a key's refused requests are kept from being replayed. Each takes a row for a day.
const MAX_REFUSALS_KEPT: u32 = 64;
const MAX_VERIFIERS: u32 = 10_000;
/// A sequence starts at the time multiplied by this, which no instance with one request in flight can have reached.
const NUMBERS_IN_A_SECOND: i64 = 1 << 20;
/// `TPM_GENERATED_VALUE`, which a restricted key signs only if the TPM has made the rest, and `TPM_ST_ATTEST_QUOTE`.
const QUOTE_START: [u8; 6] = [0xff, b'T', b'C', b'G', 0x80, 0x18];

impl Call<'_> {
    pub fn authorize(&self, domain: &str, verifier: &PublicKey, is_allowed: bool) -> Answer<String> {
        self.require_vendor(domain)?;
        let row = params![domain, verifier.as_bytes()];
        if !is_allowed {
            self.database.change("DELETE FROM verifiers WHERE domain = ? AND key = ?", row)?;
            let ids: Vec<String> =
                self.database.column("DELETE FROM seeds WHERE domain = ? AND verifier = ? RETURNING id", row)?;
            let count = ids.len();
            ids.into_iter().try_for_each(|id| announce(self.database, &Event::Changed { id }))?;
            return Ok(format!("{verifier} gets no more seeds, and the {count} that it had have ended"));
        }
        if self.database.change("INSERT OR IGNORE INTO verifiers VALUES (?, ?)", row)? > 0 {
            self.database.charge("verifiers", domain, 1, MAX_VERIFIERS)?;
        }
        Ok(format!("{verifier} may have seeds of {domain}"))
    }

    pub fn renegotiate(
        &self,
        id: &str,
        (verifier, algorithm): (&PublicKey, Algorithm),
        reason: Reason,
        (reply_key, evidence): (&Blob, Option<&Quote>),
    ) -> Answer<()> {
        let (database, instance, now) = (self.database, Instance::named(self.database, id)?, now());
        if !instance.has_key(database, &self.signer)? {
            return Err(refuse(403, format!("the request is not signed by a master key of {id}")));
        }
        let spent = database.value("SELECT count(*) FROM nonces WHERE key = ?", [self.signer.as_bytes()])?;
        let reject = |status, cause: &str| -> Problem {
            tracing::warn!(id, key = %self.signer, %verifier, ?reason, cause, "a renegotiation is refused");
            Problem { may_pass_later: spent <= Some(MAX_REFUSALS_KEPT), ..refuse(status, cause) }
        };
        if instance.is_revoked(database)? {
            return Err(Problem { may_pass_later: false, ..reject(403, "the instance is revoked") });
        }
        self.require_verifier(&instance, verifier).map_err(|problem| reject(problem.status, &problem.detail))?;
        let hardware: Option<Vec<u8>> =
            database.value("SELECT hardware FROM instances WHERE id = ?", [&instance.id])?;
        if evidence
            .is_some_and(|quote| !hardware.is_some_and(|key| has_quoted(&key, quote, &Quote::challenge(id, reply_key))))
        {
            return Err(reject(403, "the evidence is not a quote of this request by the enrolled hardware"));
        }
        let (pair, is_ed25519) = (params![instance.id, verifier.as_bytes()], algorithm == Algorithm::Ed25519);
        if !is_ed25519 && database.has("SELECT 1 FROM seeds WHERE id = ? AND verifier = ? AND is_ed25519", pair)? {
            return Err(reject(409, "the instance has used ed25519, and may not turn to hmac-sha256"));
        }
        database.change("DELETE FROM renegotiations WHERE id = ? AND ts <= ?", params![instance.id, now - DAY])?;
        if database.value("SELECT count(*) FROM renegotiations WHERE id = ?", [&instance.id])? >= Some(MAX_IN_A_DAY) {
            return Err(reject(429, "an instance may renegotiate three times in 24 hours"));
        }

        let before: Option<i64> = database.value("SELECT start FROM seeds WHERE id = ? AND verifier = ?", pair)?;
        if before.is_none() {
            database.charge("seeds", &instance.vendor, 1, self.registry.settings.max_instances.saturating_mul(4))?;
        }
        let start = (now * NUMBERS_IN_A_SECOND).max(before.unwrap_or_default() + NUMBERS_IN_A_SECOND);
        let seed = saip_net::random::<32>().map_err(|error| refuse(503, error))?;
        database.change(
            "REPLACE INTO seeds VALUES (?, ?, ?, ?, ?, ?, ?)",
            params![
                instance.id,
                verifier.as_bytes(),
                *seed,
                start,
                is_ed25519,
                instance.vendor,
                self.signer.as_bytes()
            ],
        )?;
        database.change("INSERT INTO renegotiations VALUES (?, ?)", params![instance.id, now])?;
        announce(database, &Event::Changed { id: instance.id.clone() })?;
        self.notify(&instance, json!({ "event": "renegotiated", "verifier": verifier, "reason": reason, "is_attested": evidence.is_some() }))
    }

    pub fn seed(&self, id: &str, verifier: &PublicKey, reply_key: &Blob) -> Answer<Value> {
        let instance = Instance::named(self.database, id)?;
        self.require_verifier(&instance, verifier)?;
        let mut query = self
            .database
            .prepare_cached("SELECT seed, start, is_ed25519, master FROM seeds WHERE id = ? AND verifier = ?")?;
        let row = query.query_row(params![instance.id, verifier.as_bytes()], |row| {
            Ok((Zeroizing::new(row.get(0)?), row.get::<_, i64>(1)?, row.get(2)?, PublicKey::from_bytes(row.get(3)?)))
        });
        let (seed, start, is_ed25519, master) =
            row.optional()?.ok_or_else(|| refuse(404, "the instance has no seed for this verifier"))?;
        if !instance.has_key(self.database, &master)? {
            return Err(refuse(404, "the seed has ended with the master key that asked for it"));
        }
        let sealed = saip_net::seal::seal(&seed, reply_key).map_err(|error| refuse(400, error))?;
        let alg = if is_ed25519 { Algorithm::Ed25519 } else { Algorithm::HmacSha256 };
        Ok(json!(self.registry.signed(&Seed { id: id.into(), start: start.cast_unsigned(), alg, sealed })))
    }

    fn require_verifier(&self, instance: &Instance, verifier: &PublicKey) -> Answer<()> {
        let is_allowed = self.database.has(
            "SELECT 1 FROM verifiers WHERE domain = ? AND key = ?",
            params![instance.vendor, verifier.as_bytes()],
        )?;
        if is_allowed {
            Ok(())
        } else {
            Err(refuse(403, format!("the vendor has not authorized the verifier {verifier}")))
        }
    }
}

fn has_quoted(key: &[u8], quote: &Quote, challenge: &[u8]) -> bool {
    /// A `TPM2B`, and what follows it.
    fn sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        bytes.split_first_chunk().and_then(|(len, rest)| rest.split_at_checked(u16::from_be_bytes(*len).into()))
    }
    let qualifying_data =
        quote.attest.0.strip_prefix(&QUOTE_START).and_then(sized).and_then(|(_signer, rest)| sized(rest));
    qualifying_data.is_some_and(|(data, _)| data == challenge)
        && UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key).verify(&quote.attest.0, &quote.signature.0).is_ok()
}
