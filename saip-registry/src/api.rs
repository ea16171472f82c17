//! The routes, and what every signed request must pass.

use rusqlite::{Connection, params};
use saip_limits::ClientNetwork;
use saip_proto::registry::{Action, Envelope, Growth, Request, Unproved};
use serde_json::{Value, json};

use crate::call::Call;
use crate::database::{Queries, now};
use crate::problem::{Answer, refuse};
use crate::registry::Registry;
use crate::{directory, membership, proofs};

/// How far from now a request may be dated, in seconds. A renegotiation may be a day old.
const WINDOW: u64 = 300;
const RENEGOTIATION_WINDOW: u64 = 86_400;

pub fn get(registry: &Registry, path: &str, query: &str) -> Answer<String> {
    let number = |text: &str| {
        text.parse::<i64>()
            .ok()
            .filter(|number| *number >= 0)
            .ok_or_else(|| refuse(400, "the path needs a whole number"))
    };
    let database = &registry.database;
    let answer = match path.split('/').collect::<Vec<_>>()[..] {
        ["openapi.json"] => return Ok(include_str!("openapi.json").into()),
        ["keys", id] => {
            json!(registry.signed(&database.read(|database| directory::lookup(database, id, registry.settings.ttl))?))
        }
        ["feed", after] => {
            let with_requests = query.split('&').any(|part| part == "requests=true");
            json!(registry.signed(&database.read(|database| directory::feed(
                database,
                number(after)?,
                with_requests
            ))?))
        }
        ["info"] => json!(registry.signed(&database.read(membership::info)?)),
        ["votes"] => json!(database.read(membership::votes)?),
        ["log", known] => {
            let log = database.read(|database| membership::log(database, i64::MAX))?;
            json!(Growth {
                checkpoint: registry.signed(&log.checkpoint()),
                consistency: log.consistency(number(known)?.cast_unsigned())
            })
        }
        ["log", size, index] => {
            let log = database.read(|database| membership::log(database, number(size)?))?;
            json!(log.inclusion(number(index)? as usize).ok_or_else(|| refuse(404, "the log has no such entry"))?)
        }
        _ => return Err(refuse(404, "there is no such path; see /openapi.json")),
    };
    Ok(answer.to_string())
}

pub async fn post(registry: &Registry, sender: ClientNetwork, path: &str, body: &[u8]) -> Answer<String> {
    let envelope: Envelope = serde_json::from_slice(body)
        .map_err(|error| refuse(401, format!("the body is not a signed envelope: {error}")))?;
    let request: Request = envelope
        .open()
        .map_err(|error| refuse(if matches!(error, Unproved::Payload(_)) { 400 } else { 401 }, error))?;
    check(registry, path, &request)?;
    if let Action::Register { domain, webhook, .. } = &request.action {
        registry.check_registration(domain, webhook.as_deref(), envelope.key, sender).await?;
    }
    let domains =
        registry.database.read(|database| proofs::domains_spoken_for(database, &request.action, envelope.key))?;
    let proved = registry.proofs.check_all(&registry.dns, domains, envelope.key, &request.action).await;
    let perform = |database: &Connection| {
        proved.and_then(|()| {
            Call { registry, database, signer: envelope.key, envelope: &envelope }.perform(&request.action)
        })
    };
    let answer = match request.action {
        // Nobody but the sender can read the answer, so a replay gains nothing.
        Action::Seed { .. } => registry.database.read(perform),
        _ => registry.database.write(|database| {
            let nonce =
                params![envelope.key.as_bytes(), request.nonce.0, (request.ts + age_limit(&request)).cast_signed()];
            if database.change("INSERT OR IGNORE INTO nonces VALUES (?, ?, ?)", nonce)? == 0 {
                return Err(refuse(409, "this request has been made before; sign each one anew"));
            }
            database.execute_batch("SAVEPOINT action")?;
            match perform(database) {
                // Its nonce stays spent, or whoever has seen it could make it once it would succeed.
                Err(problem) if problem.may_pass_later => {
                    database.execute_batch("ROLLBACK TO action")?;
                    Ok(Err(problem))
                }
                answer => answer.map(Ok),
            }
        })?,
    }?;
    tracing::debug!(action = path, signer = %envelope.key, "done");
    Ok(answer.to_string())
}

fn age_limit(request: &Request) -> u64 {
    if matches!(request.action, Action::Renegotiate { .. }) { RENEGOTIATION_WINDOW } else { WINDOW }
}

fn check(registry: &Registry, path: &str, request: &Request) -> Answer<()> {
    let (now, name) = (now().cast_unsigned(), request.action.name());
    let past = age_limit(request);
    Err(match () {
        _ if name != path => refuse(404, format!("this action goes to /{name}")),
        _ if request.registry != registry.key.public_key() => {
            refuse(401, format!("it is signed for another registry; this one's key is {}", registry.key.public_key()))
        }
        _ if !(now.saturating_sub(past)..=now + WINDOW).contains(&request.ts) => refuse(
            401,
            format!("ts may be {past} s before the registry's time, which is {now}, and {WINDOW} s after it"),
        ),
        _ if !(16..=32).contains(&request.nonce.0.len()) => refuse(400, "a nonce has 16 to 32 bytes"),
        _ => return Ok(()),
    })
}

impl Call<'_> {
    fn perform(&self, action: &Action) -> Answer<Value> {
        let done = match action {
            Action::Register { domain, short, webhook } => self.register(domain, short.as_deref(), webhook.as_deref()),
            Action::Approve { domain, short } => self.approve(domain, short),
            Action::Enrol { instances } => self.enrol(instances),
            Action::Rotate { instance, old_until } => self.rotate(instance, *old_until),
            Action::Revoke { ids } => self.revoke(ids),
            Action::Authorize { domain, verifier, is_allowed } => self.authorize(domain, verifier, *is_allowed),
            Action::Renegotiate { id, verifier, reason, alg, reply_key, evidence } => {
                self.renegotiate(id, (verifier, *alg), *reason, (reply_key, evidence.as_ref()))?;
                return self.seed(id, verifier, reply_key);
            }
            Action::Seed { id, reply_key } => return self.seed(id, &self.signer, reply_key),
            Action::EnrolEdge { edge, is_allowed } => self.enrol_edge(edge, *is_allowed),
            Action::Violation { id, violation, penalty } => self.report(id, violation, Some(penalty)),
            Action::Anomaly { id, anomaly } => self.report(id, anomaly, None),
            Action::Reports { domain } => return self.reports(domain),
            Action::Vote { vote } => self.require_operator().and_then(|()| membership::count(self.database, vote)),
        };
        Ok(json!({ "done": done? }))
    }
}
