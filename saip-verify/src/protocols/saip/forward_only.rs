//! An instance's sequence never goes back, and its algorithm never weakens.

use saip_proto::{Outcome, Signature};

use super::attempt::Attempt;
use crate::failure::Failure;
use crate::keys::{SharedSecret, Source};
use crate::replay::{SequenceError, SequenceState, Step};

/// A row for each instance of each vendor in DNS would be unbounded, and none of those can turn to a secret.
pub fn has_state(Attempt { check, .. }: &Attempt<'_>, sequence: Option<u64>, source: &Source) -> bool {
    sequence.is_some()
        || (matches!(source, Source::Registry(_)) && check.resources.registries.give_seeds())
        || check.settings.pinned.could_downgrade(check.subject)
}

pub async fn state(attempt: &Attempt<'_>) -> Result<SequenceState, Failure> {
    catch_up(attempt).await?;
    let (check, (name, other_name)) = (attempt.check, row_names(attempt));
    let shared = if let Some(store) = check.store { check.briefly(store.sequence(&name)).await? } else { None };
    let rows = [name].into_iter().chain(other_name).filter_map(|name| check.resources.sequences.get(&name));
    Ok(rows.fold(shared.unwrap_or_default(), SequenceState::merged))
}

/// Moves the state up to where a registry's seed starts, which ends every number before that for good.
pub fn start_from(attempt: &Attempt<'_>, secret: &SharedSecret) {
    if secret.start > 0 {
        // Without room, advancing fails too.
        let _ =
            attempt.check.resources.sequences.change(&row_names(attempt).0, |row| *row = row.merged(secret.floor()));
    }
}

/// For a request whose nonce has been used. `number` is that of its rolling key. The inner error is a broken rule.
pub async fn advance(attempt: &Attempt<'_>, number: Option<u64>) -> Result<Result<(), Failure>, Failure> {
    catch_up(attempt).await?;
    let (check, (name, other_name)) = (attempt.check, row_names(attempt));
    let (rows, is_ed25519) = (&check.resources.sequences, matches!(attempt.header.signature, Signature::Ed25519(_)));
    let step = Step { number, is_ed25519, window: check.settings.sequence_window };
    let other = other_name.as_deref().and_then(|name| rows.get(name)).unwrap_or_default();
    let shared = match check.store.filter(|_| rows.has_room_for(&name)) {
        Some(store) => {
            let own = rows.get(&name).unwrap_or_default().merged(other);
            let own = Some(own).filter(|own| *own != SequenceState::default());
            check.briefly(store.advance(&name, own, step)).await?
        }
        None => None,
    };
    let changed = rows.change(&name, |state| {
        *state = state.merged(other);
        let Some((taken, shared)) = shared else { return (state.take(step), *state) };
        *state = state.merged(shared);
        (taken, shared)
    });
    let ((taken, state), has_changed) = match changed {
        Ok(changed) => changed,
        Err(_) if number.is_none() => return Ok(Ok(())),
        Err(_) => return Err(Failure::temporary("there is no room for the sequence of another instance")),
    };
    if let Some(other_name) = other_name {
        // Without room for this copy, the first row still holds while `[vendors]` stays as it is.
        let _ = rows.change(&other_name, |other| *other = other.merged(state));
    }
    let tells_next = number.is_some() && matches!(taken, Ok(()) | Err(SequenceError::RetriesUsed));
    if has_changed || number.is_some() {
        check.note(|findings| {
            findings.needs_commit = has_changed || tells_next;
            (findings.sequence, findings.next_sequence) = (number, tells_next.then_some(state.next));
        });
    }
    Ok(taken.map_err(|error| report(attempt, error, number.unwrap_or_default(), state.next)))
}

/// After a hand-over, the instance's other requests move its state on in the successor.
async fn catch_up(attempt: &Attempt<'_>) -> Result<(), Failure> {
    let check = attempt.check;
    let Some(successor) = check.resources.nonces.successor.get() else { return Ok(()) };
    let (name, other_name) = row_names(attempt);
    for name in [name].into_iter().chain(other_name) {
        let row = check.briefly(successor.sequence(&name)).await.map_err(|_| Failure::unanswered())?;
        check.resources.sequences.mirror(&name, row);
    }
    Ok(())
}

/// The subject's row and, if the id spells its vendor otherwise, that spelling's. So a change to `[vendors]`
/// does not start a sequence again.
fn row_names(attempt: &Attempt<'_>) -> (String, Option<String>) {
    let (resolved, sent) = (attempt.check.subject, attempt.header.id.subject());
    (SequenceState::row_name(resolved), (sent != resolved).then(|| SequenceState::row_name(sent)))
}

fn report(Attempt { check, header, .. }: &Attempt<'_>, error: SequenceError, number: u64, expected: u64) -> Failure {
    let invalid = |cause| Failure::new(Outcome::SequenceInvalid, format!("sequence number {number} {cause}"));
    let failure = match error {
        SequenceError::RetriesUsed => invalid("has had its three retries; go on with SAIP-Next-Seq"),
        SequenceError::Behind => invalid("has been passed, and a sequence never goes back"),
        SequenceError::Ahead => invalid("is beyond the window"),
        SequenceError::Downgrade => {
            Failure::new(Outcome::Downgrade, "this instance has signed with ed25519, and may not turn to hmac-sha256")
        }
    };
    check.resources.registries.report(check.subject, failure.outcome.as_str(), None);
    if check.resources.recent.signer_log.admits() {
        let (subject, client, nonce) = (check.name.reported(), check.request.client, header.nonce);
        tracing::warn!(subject, %client, nonce, expected, cause = &*failure.detail, "a forward-only rule is broken");
    }
    failure
}
