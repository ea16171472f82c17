//! An instance's sequence never goes back, and its algorithm never weakens.

use saip_proto::{Outcome, Signature};
use saip_verify::internal::{SequenceError, SequenceState, SharedSecret, Source};

use super::Saip;
use crate::pipeline::Refusal;

enum Breach {
    Downgrade,
    Sequence(u64, SequenceError),
}

impl Saip<'_> {
    /// A row for each instance of each vendor in DNS would be unbounded, and none of those can turn to a secret.
    pub(super) fn has_row(&self, sequence: Option<u64>, source: &Source) -> bool {
        sequence.is_some()
            || (matches!(source, Source::Registry(_)) && self.case.shared.registries.give_seeds())
            || self.case.settings.pinned.could_downgrade(self.case.subject)
    }

    /// Moves the row up to where a registry's seed starts, which ends every number before that for good.
    pub(super) fn start_from(&self, secret: &SharedSecret) {
        if secret.start > 0 {
            // Without room, moving forward fails too.
            let _ =
                self.case.shared.ledgers.instances.change(&self.row_names().0, |row| *row = row.merged(secret.floor()));
        }
    }

    /// For a request whose nonce has been spent. `sequence` is the number of its rolling key. The inner error is a breach.
    pub(super) async fn move_forward(&self, sequence: Option<u64>) -> Result<Result<(), Refusal>, Refusal> {
        let case = self.case;
        let is_ed25519 = matches!(self.header.signature, Signature::Ed25519(_));
        let (instances, (name, other_name)) = (&case.shared.ledgers.instances, self.row_names());
        let other = other_name.as_deref().and_then(|name| instances.get(name)).unwrap_or_default();
        let step = |instance: &mut SequenceState| {
            let moved = match sequence {
                _ if instance.has_used_ed25519 && !is_ed25519 => Err(Breach::Downgrade),
                Some(number) => instance
                    .accept(number, case.settings.sequence_window)
                    .map_err(|error| Breach::Sequence(number, error)),
                None => Ok(()),
            };
            instance.has_used_ed25519 |= is_ed25519 && moved.is_ok();
            moved
        };
        let shared = match case.pipeline.fleet.as_ref().filter(|_| instances.has_room_for(&name)) {
            Some(link) => {
                let own = Some(instances.get(&name).unwrap_or_default().merged(other))
                    .filter(|own| *own != SequenceState::default());
                case.pipeline.store_answer(link.change_instance(&name, own, step).await)?
            }
            None => None,
        };
        let changed = instances.change(&name, |instance| {
            *instance = instance.merged(other);
            let Some((moved, shared)) = shared else { return (step(instance), *instance) };
            *instance = instance.merged(shared);
            (moved, shared)
        });
        let ((moved, instance), has_changed) = match changed {
            Ok(changed) => changed,
            Err(_) if sequence.is_none() => return Ok(Ok(())),
            Err(_) => return Err(Refusal::temporary("there is no room for the sequence of another instance")),
        };
        if let Some(other_name) = other_name {
            // Without room for this copy, the first row still holds while `[vendors]` stays as it is.
            let _ = instances.change(&other_name, |other| *other = other.merged(instance));
        }
        let tells_next =
            sequence.is_some() && matches!(moved, Ok(()) | Err(Breach::Sequence(_, SequenceError::RetriesUsed)));
        case.needs_commit.set(has_changed || tells_next);
        if sequence.is_some() {
            case.note(|notes| (notes.sequence, notes.next_sequence) = (sequence, tells_next.then_some(instance.next)));
        }
        Ok(moved.map_err(|breach| self.refuse(&breach, instance)))
    }

    pub(super) async fn instance(&self) -> Result<SequenceState, Refusal> {
        let ((name, other_name), pipeline) = (self.row_names(), self.case.pipeline);
        let shared = match &pipeline.fleet {
            Some(link) => pipeline.store_answer(link.instance(&name).await)?.flatten(),
            None => None,
        };
        let rows =
            [name].into_iter().chain(other_name).filter_map(|name| self.case.shared.ledgers.instances.get(&name));
        Ok(rows.fold(shared.unwrap_or_default(), SequenceState::merged))
    }

    /// The subject's row and, if the id spells its vendor otherwise, that spelling's. So a change to `[vendors]`
    /// does not start a sequence again.
    fn row_names(&self) -> (String, Option<String>) {
        let (resolved, sent) = (self.case.subject, self.header.id.subject());
        (SequenceState::row_name(resolved), (sent != resolved).then(|| SequenceState::row_name(sent)))
    }

    fn refuse(&self, breach: &Breach, instance: SequenceState) -> Refusal {
        let refusal = match *breach {
            Breach::Downgrade => Refusal::new(
                Outcome::Downgrade,
                "this instance has signed with ed25519, and may not turn to hmac-sha256",
            ),
            Breach::Sequence(number, error) => {
                let cause = match error {
                    SequenceError::RetriesUsed => "has had its three retries; go on with SAIP-Next-Seq",
                    SequenceError::Behind => "has been passed, and a sequence never goes back",
                    SequenceError::Ahead => "is beyond the window",
                };
                Refusal::new(Outcome::SequenceInvalid, format!("sequence number {number} {cause}"))
            }
        };
        let case = self.case;
        case.shared.registries.report(case.subject, refusal.outcome.as_str(), None);
        if case.shared.report.may_log_violation() {
            let (client, nonce, cause) = (case.request.client, self.header.nonce, &*refusal.detail);
            tracing::warn!(subject = case.name, %client, nonce, expected = instance.next, cause, "a forward-only rule is broken");
        }
        refusal
    }
}
