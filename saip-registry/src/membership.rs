//! The log of who is a member, and the votes that are not yet a majority.
//!
//! The roster is read from the log and is stored nowhere else, so no change can take effect before it is there.

use parking_lot::Mutex;
use rusqlite::{Connection, params};
use saip_proto::registry::{Checkpoint, Entry, Envelope, Info, Log, Member, Roster, RosterError, Vote};
use serde_json::json;

use crate::database::{DAY, Queries, now};
use crate::problem::{Answer, refuse};
use crate::registry::Registry;

const MAX_VOTES_OF_MEMBER: u32 = 8;

/// The roster at a checkpoint, since reading it checks every vote.
static LAST_READ: Mutex<Option<(Checkpoint, Roster)>> = Mutex::new(None);

/// Writes the first entry, if there is none. A registry that has only ever been alone may name its founders anew.
pub fn found(database: &Connection, registry: &Registry, own_url: &str) -> Answer<()> {
    let mut founders = registry.settings.founder.clone();
    let is_named = !founders.is_empty();
    founders.extend((!is_named).then(|| Member { key: registry.key.public_key(), url: own_url.into() }));
    founders.sort();
    let entry = serde_json::to_string(&Entry::Founders(founders))?;
    database.change("INSERT OR IGNORE INTO log VALUES (0, ?)", [&entry])?;
    let Roster { members, terms, .. } = roster(database)?;
    if is_named && terms.is_empty() && members.keys().eq([&registry.key.public_key()]) {
        database.change("UPDATE log SET entry = ? WHERE place = 0", [&entry])?;
    }
    if is_named && !database.has("SELECT 1 FROM log WHERE place = 0 AND entry = ?", [&entry])? {
        return Err(refuse(409, "the log begins with other founders, and is never rewritten; leave --founder out"));
    }
    roster(database).map(drop)
}

pub fn log(database: &Connection, size: i64) -> Answer<Log> {
    Ok(entries(database, size)?.into_iter().collect())
}

pub fn roster(database: &Connection) -> Answer<Roster> {
    let entries = entries(database, i64::MAX)?;
    let checkpoint = entries.iter().cloned().collect::<Log>().checkpoint();
    if let Some((_, roster)) = LAST_READ.lock().as_ref().filter(|(at, _)| *at == checkpoint) {
        return Ok(roster.clone());
    }
    let mut roster = Roster::default();
    entries
        .iter()
        .try_for_each(|entry| roster.apply(entry))
        .map_err(|error| refuse(503, format!("the membership log is damaged: {error}")))?;
    LAST_READ.lock().replace((checkpoint, roster.clone()));
    Ok(roster)
}

/// Adds an entry, if its votes are enough among the members as they are here.
pub fn append(database: &Connection, entry: &str) -> Answer<Result<(), RosterError>> {
    let mut roster = roster(database)?;
    if let Err(error) = roster.apply(entry) {
        return Ok(Err(error));
    }
    database.change("INSERT INTO log SELECT count(*), ? FROM log", [entry])?;
    for spent in votes(database)?.iter().filter(|vote| roster.read(vote).is_err()) {
        database.change("DELETE FROM votes WHERE vote = ?", [serde_json::to_string(spent)?])?;
    }
    tracing::info!(members = ?roster.members.values(), "the members have changed");
    Ok(Ok(()))
}

/// Keeps a vote, and makes its change if that now has enough.
pub fn count(database: &Connection, envelope: &Envelope) -> Answer<String> {
    let (roster, voter) = (roster(database)?, envelope.key.as_bytes());
    let vote = roster.read(envelope).map_err(|error| {
        refuse(if error == RosterError::Moot { 409 } else { 403 }, format!("the vote does not count: {error}"))
    })?;
    if envelope.payload.len() > 1024 || !(saip_net::now() - Vote::LIFETIME..saip_net::now() + 300).contains(&vote.ts) {
        return Err(refuse(400, "a vote is at most 1 KiB, and dated within the last 30 days"));
    }
    let change = serde_json::to_string(&vote.change)?;
    if database.value("SELECT count(*) FROM votes WHERE voter = ? AND change != ?", params![voter, change])?
        >= Some(MAX_VOTES_OF_MEMBER)
    {
        return Err(refuse(429, format!("a member has at most {MAX_VOTES_OF_MEMBER} open votes")));
    }
    let keep = "INSERT INTO votes VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET vote = ?3, ts = ?4 WHERE ts < ?4";
    database.change(keep, params![voter, change, serde_json::to_string(envelope)?, vote.ts.cast_signed()])?;
    let ayes = parsed(database.column("SELECT vote FROM votes WHERE change = ? ORDER BY voter", [change])?)?;
    Ok(match append(database, &serde_json::to_string(&Entry::Votes(ayes))?)? {
        Ok(()) => "the change is in the log, and has taken effect".into(),
        Err(short) => format!("the vote is counted; {short}"),
    })
}

pub fn votes(database: &Connection) -> Answer<Vec<Envelope>> {
    parsed(database.column("SELECT vote FROM votes", [])?)
}

pub fn info(database: &Connection) -> Answer<Info> {
    let (roster, mut members) = (roster(database)?, Vec::new());
    for (key, url) in &roster.members {
        let share = "SELECT 1.0 * sum(seconds_up) / sum(seconds) FROM availability WHERE key = ? AND hour >= ?";
        let availability: Option<f64> = database.value(share, params![key.as_bytes(), (now() - 30 * DAY) / 3600])?;
        let down_since: Option<i64> = database.value("SELECT down_since FROM peers WHERE key = ?", [key.as_bytes()])?;
        let fault: Option<String> = database.value("SELECT fault FROM peers WHERE key = ?", [key.as_bytes()])?;
        members.push(
            json!({ "key": key, "url": url, "availability": availability, "down_since": down_since, "fault": fault }),
        );
    }
    Ok(Info { federation: roster.federation, members, terms: roster.terms.into_iter().collect() })
}

fn entries(database: &Connection, size: i64) -> Answer<Vec<String>> {
    Ok(database.column("SELECT entry FROM log WHERE place < ? ORDER BY place", [size])?)
}

fn parsed(votes: Vec<String>) -> Answer<Vec<Envelope>> {
    Ok(votes.iter().map(|vote| serde_json::from_str(vote)).collect::<Result<_, _>>()?)
}
