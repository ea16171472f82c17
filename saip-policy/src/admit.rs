//! Holds a caller to the rules on its identities, to those that select it, and to the limit of its class.

use saip_limits::common_hash;
use saip_proto::{Class, Outcome, Penalty, Rate, Subject};
use saip_verify::internal::{Capacity, Identity, Proof};
use saip_verify::{Evidence, Failure};

use crate::decision::{Admission, DecidingRule, Refusal, Scope, retry_after};
use crate::facts::Facts;
use crate::limit::{ClassLimit, Classes, Limit};
use crate::matches::Matches;
use crate::rate_limiter::{Charge, Table, Transaction};
use crate::rule::{Per, Rule};
use crate::score::Score;
use crate::selected::Selected;

/// The rates of the two sanctions that still serve an agent.
const THROTTLED: Limit = Limit::of(Rate::per_second(1));
const DOWNGRADED: Limit = Limit::of(Rate::per_minute(6));
/// For each address, of the failed claims that their domain has asked to have served.
const TOLERATED: Limit = Limit::of(Rate::per_minute(6));

/// The class that a request is put in, and the rule that has put it there.
struct Grade {
    class: Class,
    degrade: Option<DecidingRule>,
}

/// `matches` has the rules of each of the caller's identities. A request must pass them all.
pub fn admit(
    facts: &Facts<'_>,
    matches: &[Matches],
    selected: &Selected<'_>,
    tokens: &mut Transaction<'_>,
) -> Result<Admission, Refusal> {
    let caller = facts.caller;
    selected.block().map_or(Ok(()), |rule| Err(Refusal::selected(rule)))?;
    refuse_outright(facts, matches)?;
    selected.take_throttles(facts, tokens)?;
    let (identities, has_failed) = (caller.identities(), caller.failure().is_some());
    let (mut class, mut unsigned) = (caller.class(), Grade { class: caller.class(), degrade: None });
    for (place, (identity, matches)) in identities.iter().zip(matches).enumerate() {
        if let Some(rule) = matches.block() {
            return Err(Refusal::blocked(rule, Scope::Sender));
        }
        if identities[..place].iter().any(|earlier| earlier.name.subject() == identity.name.subject()) {
            continue;
        }
        if identity.proof.signer().is_some() && !has_failed {
            let penalty = facts.scores.get(place).and_then(Option::as_ref).map_or(Penalty::None, Score::penalty);
            class = class.min(
                admit_signed(facts, identity, matches, selected, penalty, tokens)
                    .map_err(|refusal| mention(penalty, refusal))?,
            );
        } else {
            restrict_unsigned(facts, identity, matches, tokens)?;
            unsigned = unsigned.under(matches.degrade());
        }
    }
    let is_verified = caller.evidence() == Evidence::Signature;
    if !is_verified {
        unsigned = unsigned.under(selected.degrade());
        facts.request.require(Capacity::ForAll)?;
        if selected.allowed_rank().is_none() || unsigned.degrade.is_some() {
            admit_unsigned(facts, &unsigned, tokens)?;
        }
    }
    Ok(Admission { outcome: caller.outcome(), class: class.min(unsigned.class), is_verified })
}

/// The refusal of a claim that is blocked whatever its signature shows.
fn blocked_before_proof(facts: &Facts<'_>, matches: &[Matches]) -> Option<Refusal> {
    let rule = matches.iter().find_map(Matches::block_before_proof)?;
    // The kernel knows nothing of aliases.
    let binds_id =
        facts.caller.kernel_id().is_some_and(|id| rule.pattern.matches(facts.vendors.resolve(Subject::split(id))));
    Some(Refusal::blocked(rule, if binds_id { Scope::BlockedId } else { Scope::Sender }))
}

/// The refusals that take no token.
fn refuse_outright(facts: &Facts<'_>, matches: &[Matches]) -> Result<(), Refusal> {
    blocked_before_proof(facts, matches).map_or(Ok(()), Err)?;
    facts.scores.iter().flatten().try_for_each(|score| refuse_by_sanction(facts, score))?;
    match (facts.caller.proof(), facts.caller.failure()) {
        (Some(Proof::Unchecked), _) => {
            Err(Failure::temporary("the rules changed while the request was read; try again").into())
        }
        (None | Some(Proof::Rejected(_)), Some(failure)) => Err(failure.clone().into()),
        (Some(Proof::Failed(failure)), _) if facts.settings.classes.unverified == ClassLimit::Reject => {
            Err(failure.clone().into())
        }
        _ => Ok(()),
    }
}

fn refuse_by_sanction(facts: &Facts<'_>, score: &Score) -> Result<(), Refusal> {
    let (outcome, end) = match score.penalty() {
        Penalty::Block => (Outcome::Blocked, "each clean day takes one off"),
        Penalty::Revoke => (Outcome::Revoked, "only this site's operator can lift that"),
        _ => return Ok(()),
    };
    let detail =
        format!("the agent is {outcome}, with {} points for breaking its letter of intent; {end}", score.points());
    let until = score.next_decay().map_or(u64::MAX, |due| facts.now.monotonic_at(due * 1000));
    Err(Refusal::by(
        DecidingRule::Sanction(score.penalty()),
        Failure::new(outcome, detail),
        Scope::ThrottledId { until },
    ))
}

/// Everything is charged to the identity, and gives the class in which it is served.
fn admit_signed(
    facts: &Facts<'_>,
    identity: &Identity,
    matches: &Matches,
    selected: &Selected<'_>,
    penalty: Penalty,
    tokens: &mut Transaction<'_>,
) -> Result<Class, Refusal> {
    let (classes, ceiling, account) =
        (facts.settings.classes, identity.proof.class(), identity.account().map(str::as_bytes));
    facts.request.require(Capacity::ForVerified)?;
    // When one of its rules ends, the id may have tokens again.
    let ends = matches.rules().filter_map(|rule| rule.expires_ms()).map(|expires| facts.now.monotonic_at(expires));
    let scope = Scope::ThrottledId { until: ends.min().unwrap_or(u64::MAX) };
    take_throttles(identity, matches, scope, tokens)?;

    // No allow lifts a sanction.
    let is_downgraded = penalty == Penalty::Downgrade;
    if is_downgraded || penalty == Penalty::Throttle {
        let (key, limit) =
            ([&[&b"sanction"[..]][..], &account].concat(), if is_downgraded { DOWNGRADED } else { THROTTLED });
        tokens.take(Charge {
            table: Table::Instances(identity.name.subject().vendor),
            key: &key,
            limit,
            rule: DecidingRule::Sanction(penalty),
            scope,
        })?;
    }
    if matches.is_allowed() && !is_downgraded && selected.degrade().is_none() {
        return Ok(ceiling);
    }

    let rejected = || match ceiling {
        Class::Verified => {
            Failure::new(Outcome::Blocked, "the agent is verified, but this site rejects the class that it is put in")
        }
        _ => Failure::new(
            Outcome::Partial,
            "the request comes from outside the record's `ip` and `asn`, and this site rejects class 2",
        ),
    };
    let grade = Grade { class: Class::Verified, degrade: None }.under(matches.degrade()).under(selected.degrade());
    let rule = DecidingRule::Class(Class::Verified);
    match classes.verified {
        ClassLimit::Reject if grade.class == Class::Verified => {
            return Err(Refusal::by(rule, rejected(), Scope::Sender));
        }
        // A degraded agent too, or degrading it could raise its rate.
        ClassLimit::Rate(limit) => tokens.take(Charge {
            table: Table::Instances(identity.name.subject().vendor),
            key: &account,
            limit,
            rule,
            scope,
        })?,
        ClassLimit::Reject | ClassLimit::Unlimited => {}
    }
    let (grade, classes) = match grade.class {
        class if is_downgraded && class != Class::Unverified => {
            (Grade { class: Class::Unverified, degrade: None }, classes.tolerant())
        }
        class if ceiling < class => (Grade { class: ceiling, degrade: None }, classes),
        _ => (grade, classes),
    };
    take_for_address(facts, &grade, &classes, rejected, tokens).map(|()| grade.class)
}

/// A throttle is charged to the identity only if its vendor vouches for the sender, and otherwise to the sender.
fn restrict_unsigned(
    facts: &Facts<'_>,
    identity: &Identity,
    matches: &Matches,
    tokens: &mut Transaction<'_>,
) -> Result<(), Refusal> {
    // The kernel cannot tell a proved claim from another, so whatever it may drop is refused here too.
    if let Some(until) = identity.protocol.and_then(|_| (facts.throttled_until)(identity.name.id())) {
        let cause = Failure::new(Outcome::Throttled, "the claimed id has used up its rate");
        return Err(cause.with(retry_after(until.saturating_sub(facts.now.monotonic))).into());
    }
    if matches!(identity.proof, Proof::Confirmed) && facts.caller.failure().is_none() {
        return take_throttles(identity, matches, Scope::Sender, tokens);
    }
    for (rule, limit, per) in matches.throttles() {
        let [vendor, kind, instance] = fields(rule);
        // Instances can be made up without end, so one address has no more than 256 buckets for them.
        let lane = if per == Per::Instance { common_hash(&identity.account().map(str::as_bytes)) as u8 } else { 0 };
        let key: &[&[u8]] = &[b"claimed", vendor, kind, instance, &facts.client().0, &[lane]];
        tokens.take(Charge {
            table: Table::Addresses(facts.client()),
            key,
            limit,
            rule: DecidingRule::Subject(rule.clone()),
            scope: Scope::Sender,
        })?;
    }
    Ok(())
}

/// The rate of its class is charged to the address.
fn admit_unsigned(facts: &Facts<'_>, grade: &Grade, tokens: &mut Transaction<'_>) -> Result<(), Refusal> {
    let (caller, mut classes) = (facts.caller, facts.settings.classes);
    if matches!(caller.proof(), Some(Proof::Tolerated(_))) {
        let (key, rule): (&[&[u8]], _) = (&[b"tolerated", &facts.client().0], DecidingRule::Class(Class::Unverified));
        tokens.take(Charge {
            table: Table::Addresses(facts.client()),
            key,
            limit: TOLERATED,
            rule,
            scope: Scope::Sender,
        })?;
        classes = classes.tolerant();
    }
    let rejected = || match (caller.failure(), caller.outcome()) {
        (Some(failure), _) => failure.clone(),
        _ if grade.degrade.is_some() => {
            Failure::new(Outcome::Blocked, "this site rejects the class that the agent is put in")
        }
        (_, Outcome::Anonymous) => {
            let detail = "this site serves only signed agents; sign with SAIP, ApertoID or Web Bot Auth";
            Failure::new(Outcome::Anonymous, detail)
        }
        (_, outcome) => Failure::new(outcome, "this site serves only agents whose key is published in DNS"),
    };
    take_for_address(facts, grade, &classes, rejected, tokens)
}

fn take_throttles(
    identity: &Identity,
    matches: &Matches,
    scope: Scope,
    tokens: &mut Transaction<'_>,
) -> Result<(), Refusal> {
    for (rule, limit, per) in matches.throttles() {
        let key = [fields(rule), identity.account().map(str::as_bytes)];
        let (table, key) = match per {
            Per::Subject => (Table::Rules, &key[0][..]),
            Per::Instance => (Table::Instances(identity.name.subject().vendor), key.as_flattened()),
        };
        tokens.take(Charge { table, key, limit, rule: DecidingRule::Subject(rule.clone()), scope })?;
    }
    Ok(())
}

/// `rejected` is the cause to give if the whole class is.
fn take_for_address(
    facts: &Facts<'_>,
    grade: &Grade,
    classes: &Classes,
    rejected: impl Fn() -> Failure,
    tokens: &mut Transaction<'_>,
) -> Result<(), Refusal> {
    let limits: &[_] = match grade.class {
        // Class 1 is never treated better than Class 0, so it must fit in both.
        Class::Unverified => &[(Class::Unverified, classes.unverified), (Class::Anonymous, classes.anonymous)],
        Class::Anonymous => &[(Class::Anonymous, classes.anonymous)],
        Class::Partial => &[(Class::Partial, classes.partial)],
        Class::Verified => &[],
    };
    limits.iter().try_for_each(|&(class, limit)| {
        let rule = || grade.degrade.clone().unwrap_or(DecidingRule::Class(class));
        match limit {
            ClassLimit::Unlimited => Ok(()),
            ClassLimit::Reject => Err(Refusal { rule: Some(rule()), ..rejected().into() }),
            ClassLimit::Rate(limit) => {
                let key: &[&[u8]] = &[&[class.number()], &facts.client().0];
                tokens.take(Charge {
                    table: Table::Addresses(facts.client()),
                    key,
                    limit,
                    rule: rule(),
                    scope: Scope::Sender,
                })
            }
        }
    })
}

fn fields(rule: &Rule) -> [&[u8]; 3] {
    let Subject { vendor, kind, instance } = rule.pattern.fields();
    [vendor, kind, instance].map(str::as_bytes)
}

fn mention(penalty: Penalty, mut refusal: Refusal) -> Refusal {
    if penalty >= Penalty::Throttle {
        refusal.cause.detail += "; the agent is under a sanction for breaking its letter of intent";
    }
    refusal
}

impl Grade {
    /// A degrade never raises a class.
    fn under(self, degrade: Option<(Class, DecidingRule)>) -> Self {
        let lower = degrade.filter(|(class, _)| *class < self.class);
        lower.map_or(self, |(class, rule)| Self { class, degrade: Some(rule) })
    }
}
