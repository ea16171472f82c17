//! Who an SMTP session says it is, and whether it may send the next message.

use http::{HeaderMap, HeaderValue};
use saip_limits::clock::Now;
use saip_proto::{Context, Outcome};
use saip_verify::internal::claim::saip::SAIP;

use super::{End, Session};
use crate::kernel::Generation;
use crate::pipeline::{Admission, Kept, Refusal, Request, Verdict};

/// STARTTLS and EHLO clear it.
#[derive(Default)]
pub enum Identity {
    #[default]
    None,
    Admitted(Claim),
    /// With the reply that it was given.
    Refused(String),
}

pub struct Claim {
    headers: HeaderMap,
    kept: Option<Kept>,
    pub name: String,
    pub admission: Admission,
    /// The `SAIP` line pays for the first message, as long as the rules stay as they were.
    paid_under: Option<Generation>,
}

impl Session<'_> {
    /// Answers the `SAIP` line.
    pub(super) async fn identify(&mut self, value: &[u8]) -> Result<(), End> {
        let value = HeaderValue::from_bytes(value.trim_ascii()).ok();
        let is_in_turn = self.helo.is_some() && self.transaction.is_none() && matches!(self.identity, Identity::None);
        let Some(value) = value.filter(|_| is_in_turn) else {
            return self.object("503 5.5.1 SAIP comes once, between EHLO and MAIL");
        };
        let (headers, generation) =
            (HeaderMap::from_iter([(SAIP.clone(), value)]), self.listener.worker.pipeline.generation());
        let Verdict { name, decision, notes, .. } = self.judge(&headers, None).await;
        let told: String = notes
            .iter()
            .flat_map(|notes| notes.for_agent())
            .map(|(name, value)| format!("; {name}: {value}"))
            .collect();
        match decision {
            Ok(admission) => {
                self.client.say(&format!("250 2.7.0 {}{told}", admission.outcome));
                self.connection.has_priority.set(admission.is_verified);
                let (kept, name) = (notes.and_then(|notes| notes.kept), name.unwrap_or_default());
                self.identity =
                    Identity::Admitted(Claim { headers, kept, name, admission, paid_under: Some(generation) });
                Ok(())
            }
            Err(refusal) => self.refuse(&refusal, &told),
        }
    }

    /// Whether a `MAIL` may go on to the server. If not, it has been answered.
    pub(super) async fn may_send(&mut self) -> Result<bool, End> {
        let generation = self.listener.worker.pipeline.generation();
        if let Identity::Admitted(claim) = &mut self.identity
            && claim.paid_under.take() == Some(generation)
        {
            return Ok(true);
        }
        let decision = match &self.identity {
            Identity::Admitted(claim) => self.judge(&claim.headers, claim.kept.as_ref()).await.decision,
            _ => self.judge(&HeaderMap::new(), None).await.decision,
        };
        match (decision, &mut self.identity) {
            (Ok(admission), Identity::Admitted(claim)) => claim.admission = admission,
            (Ok(_), _) => {}
            (Err(refusal), _) => return self.refuse(&refusal, "").map(|()| false),
        }
        Ok(true)
    }

    async fn judge(&self, headers: &HeaderMap, earlier: Option<&Kept>) -> Verdict<'static> {
        let (worker, connection) = (&self.listener.worker, self.connection);
        let context = Context::Smtp { helo: self.helo.as_deref().unwrap_or_default() };
        let request = Request {
            connection: Some(&connection.state.reputation),
            certified: connection.certified.get().map_or(&[], Vec::as_slice),
            earlier,
            room: worker.room(),
            ..Request::new(headers, context, connection.peer.get().address)
        };
        let Verdict { protocol, name, decision, is_proved, notes, .. } =
            worker.pipeline.judge(request, Now::read()).await;
        Verdict { protocol, id: None, name, decision, is_proved, notes }
    }

    fn refuse(&mut self, Refusal { outcome, detail, .. }: &Refusal, told: &str) -> Result<(), End> {
        if matches!(outcome, Outcome::TempError | Outcome::Throttled) {
            return Err(End::With(format!("421 4.7.1 {outcome}{told}: {detail}")));
        }
        let reply = format!("550 5.7.1 {outcome}{told}: {detail}");
        self.connection.has_priority.set(false);
        self.identity = Identity::Refused(reply.clone());
        self.object(&reply)
    }
}
