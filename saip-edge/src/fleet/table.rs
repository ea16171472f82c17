//! The rows that every node keeps a copy of: live rules and scores. A log of the names that have changed lets
//! a node ask for only those.

use std::rc::Rc;
use std::sync::LazyLock;

use saip_policy::Score;

use super::link::{Down, Link, Script};
use super::swap::swap_until_held;

/// What the name of a score's row begins with.
pub const SCORE: &str = "score ";
/// The format of the store's keys and rows.
const VERSION: u64 = 1;

/// Sets or, with the empty text, removes a row, unless a value is expected and the row has another.
static PUT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local held = redis.call('HGET', KEYS[1], ARGV[1]) or ''
         if ARGV[3] and held ~= ARGV[3] then return held end
         if held == ARGV[2] then return end
         if ARGV[2] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) end
         redis.call('ZADD', KEYS[2], redis.call('HINCRBY', KEYS[3], 'count', 1), ARGV[1])
         if redis.call('ZCARD', KEYS[2]) > 10000 then redis.call('HSET', KEYS[3], 'trimmed', redis.call('ZPOPMIN', KEYS[2])[2]) end",
    )
});

/// Gives the format, the epoch, where the log begins and ends, and some of the changes after a place in it.
static CHANGES: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('HEXISTS', KEYS[3], 'epoch') == 0 then
           redis.call('HSET', KEYS[3], 'epoch', table.concat(redis.call('TIME'), '.'), 'version', ARGV[2])
         end
         local head, rows = redis.call('HMGET', KEYS[3], 'version', 'epoch', 'trimmed', 'count'), {}
         local changed = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, 1000)
         for place = 1, #changed, 2 do
           table.insert(rows, { changed[place], redis.call('HGET', KEYS[1], changed[place]) or '', changed[place + 1] })
         end
         return { head[1], head[2], head[3] or 0, head[4] or 0, rows }",
    )
});

/// How far a node has read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// It is another if the store has lost its data.
    pub epoch: String,
    place: u64,
    /// A new connection may lead to a replica that has missed some changes.
    generation: u64,
}

pub struct Row {
    pub name: String,
    /// It is empty if the row is gone.
    pub value: String,
}

pub enum Changes {
    Rows(Vec<Row>),
    /// The log does not tell, so the whole table has to be read.
    Unknown,
    /// A later release has written the store.
    LaterFormat(u64),
}

pub struct Table {
    link: Rc<Link>,
}

impl Table {
    pub(super) fn new(link: Rc<Link>) -> Self {
        Self { link }
    }

    /// What has changed since `cursor`, and the cursor after that.
    pub async fn changes(&self, cursor: &Cursor) -> Result<(Changes, Cursor), Down> {
        type Answer = (u64, String, u64, u64, Vec<(String, String, u64)>);
        let generation = self.link.generation();
        let (version, epoch, trimmed, count, rows): Answer =
            self.link.run(&CHANGES, &self.table_keys(), (cursor.place, VERSION)).await?;
        if version > VERSION {
            return Ok((Changes::LaterFormat(version), cursor.clone()));
        }
        if (&epoch, generation) != (&cursor.epoch, cursor.generation) || !(trimmed..=count).contains(&cursor.place) {
            return Ok((Changes::Unknown, Cursor { epoch, place: count, generation }));
        }
        let place = rows.last().map_or(cursor.place, |(.., place)| *place);
        Ok((
            Changes::Rows(rows.into_iter().map(|(name, value, _)| Row { name, value }).collect()),
            Cursor { epoch, place, generation },
        ))
    }

    pub async fn all_rows(&self) -> Result<Vec<Row>, Down> {
        let ([key, ..], mut rows, mut next) = (self.table_keys(), Vec::new(), 0_u64);
        loop {
            let (place, some): (u64, Vec<_>) =
                self.link.ask(redis::cmd("HSCAN").arg(&key).arg(next).arg("COUNT").arg(1000)).await?;
            rows.extend(some.into_iter().map(|(name, value)| Row { name, value }));
            next = place;
            if next == 0 {
                return Ok(rows);
            }
        }
    }

    /// With `expected`, a row that has another value is left alone, and that value is given.
    pub async fn put_row(&self, name: &str, value: &str, expected: Option<&str>) -> Result<Option<String>, Down> {
        self.link.run(&PUT, &self.table_keys(), (name, value, expected)).await
    }

    /// Changes a score as one step. `own` is this node's copy.
    pub async fn change_score(
        &self,
        name: &str,
        own: Option<Score>,
        change: impl Fn(&mut Score),
    ) -> Result<Score, Down> {
        let step = |held: Option<Score>| {
            let mut score = held.unwrap_or_default();
            (change(&mut score), score)
        };
        let name = [SCORE, name].concat();
        swap_until_held(own, step, async |expected, new| self.put_row(&name, new, Some(expected)).await)
            .await
            .map(|((), score)| score)
    }

    fn table_keys(&self) -> [Vec<u8>; 3] {
        ["rows", "log", "head"].map(|name| format!("{}:{{table}}:{name}", self.link.config.prefix).into())
    }
}
