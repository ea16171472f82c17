//! Holds a verified agent to its letter of intent.

use http::header;
use saip_limits::clock::monotonic;
use saip_policy::Score;
use saip_proto::{Breach, Context, Letter, Outcome, Penalty, Subject, Violation};
use saip_verify::internal::Verified;

use super::{Case, Refusal};

impl Case<'_> {
    /// How this request breaks the letter.
    pub(super) async fn breaches(&self, agent: &Verified<'_>, letter: &Letter) -> Vec<Breach> {
        let mut breaches = Vec::new();
        if let Context::Http { target, .. } = self.request.context {
            breaches.extend(letter.check_path(target));
            let mut sent = self.request.headers.get_all(header::USER_AGENT).iter().map(|value| value.as_bytes());
            let first = sent.next().unwrap_or_default();
            breaches.extend([first].into_iter().chain(sent).find_map(|sent| letter.check_user_agent(sent)));
        }
        if let Some(rate) = letter.rate()
            && !self.keeps_to(agent, rate).await
        {
            let declared = letter.tags().find(|(name, _)| *name == "aloi-rate").unwrap_or_default().1;
            breaches.push(Breach::new(Violation::RateExceeded, declared, format!("more than {rate}")));
        }
        breaches.extend(letter.check_time(self.now.unix()));
        breaches
    }

    /// Scores a breach that the agent says it made at `ts`.
    pub(super) async fn take_report(&self, agent: &Verified<'_>, breach: &Breach, ts: u64) -> Result<(), Refusal> {
        self.change_score(agent, |score| score.report(breach, ts, self.now.unix())).await?;
        self.note(|notes| notes.self_report = Some(breach.clone()));
        if let Some(id) = self.id {
            self.shared.throttled.forget(id, |id| self.shared.withdraw_throttle(id));
        }
        Ok(())
    }

    /// Scores these breaches, and gives the agent's sanction unless that refuses the request. A score binds an
    /// agent even if it has withdrawn its letter since.
    pub(super) async fn sanction(&self, agent: &Verified<'_>, breaches: Vec<Breach>) -> Result<Penalty, Refusal> {
        let (scores, now) = (&self.shared.ledgers.scores, self.now.unix());
        let score = if !breaches.is_empty() {
            let score =
                Box::pin(self.change_score(agent, |score| breaches.iter().for_each(|breach| score.find(breach, now))))
                    .await?;
            breaches.iter().for_each(|breach| {
                self.shared.registries.report(self.subject, breach.violation().as_str(), Some(score.penalty().as_str()))
            });
            self.note(|notes| notes.violations = breaches);
            score
        } else if let Some(mut score) = (!scores.is_empty()).then(|| scores.get(&row_name(agent))).flatten() {
            score.decay(now);
            score
        } else {
            return Ok(Penalty::None);
        };
        let (penalty, points) = (score.penalty(), score.points());
        self.note(|notes| notes.penalty = penalty);
        let (outcome, end) = match penalty {
            Penalty::Block => (Outcome::Blocked, "each clean day takes one off"),
            Penalty::Revoke => (Outcome::Revoked, "only this site's operator can lift that"),
            milder => return Ok(milder),
        };
        let until = score.next_decay().map_or(u64::MAX, |due| self.now.monotonic_at(due * 1000));
        let detail = format!("the agent is {outcome}, with {points} points for breaking its letter of intent; {end}");
        Err(Refusal { ground: self.publish_throttle(until, &[], monotonic()), ..Refusal::new(outcome, detail) })
    }

    async fn change_score(&self, agent: &Verified<'_>, change: impl Fn(&mut Score)) -> Result<Score, Refusal> {
        let Subject { vendor, kind, instance } = self.subject;
        let update = |score: &mut Score| {
            score.decay(self.now.unix());
            let points = score.points();
            change(score);
            if score.points() > points {
                score.subject = [vendor, kind, instance].map(String::from);
            }
        };
        let (scores, name) = (&self.shared.ledgers.scores, row_name(agent));
        let shared = match self.pipeline.fleet.as_ref().filter(|_| scores.has_room_for(&name)) {
            Some(link) => self.pipeline.store_answer(link.change_score(&name, scores.get(&name), &update).await)?,
            None => None,
        };
        let keep = |score: &mut Score| {
            match &shared {
                Some(shared) => score.clone_from(shared),
                None => update(score),
            }
            score.clone()
        };
        self.needs_commit.set(true);
        Ok(scores.change(&name, keep).map(|(score, _)| score).unwrap_or_else(|_| {
            if self.shared.report.may_log(Outcome::TempError) {
                tracing::warn!(
                    subject = self.name,
                    "there is no room for another score; block the vendor, or reset some"
                );
            }
            keep(&mut Score::default())
        }))
    }
}

fn row_name(agent: &Verified<'_>) -> String {
    agent.account_fields().join(" ")
}
