//! Rows that every node keeps a copy of, such as live rules and scores. A log of the names that have changed lets
//! a node ask for only those.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use foldhash::HashSet;
use saip_policy::Score;

use super::link::{Down, Link, Script};
use super::swap::swap_until_held;

/// What the name of a score's row begins with.
pub const SCORE: &str = "score ";
/// How many writes of one task may be under way.
pub const ROWS_AT_ONCE: usize = 256;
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

/// Removes a row that has the expected value. It is not logged, since each node ends its own copy by the clock.
static DISCARD: LazyLock<Script> = LazyLock::new(|| {
    Script::new("if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('HDEL', KEYS[1], ARGV[1]) end")
});

/// Gives the format, the epoch, how the store stands to a cursor, a new place with its mark, and the changes up to there.
///
/// A mark is left at each place to which a node has read. A store that has gone back in time lacks it, or has another
/// one there, however far its log has grown since.
static CHANGES: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local call, rows, standing = redis.call, {}, 'follows'
         local now, epoch, place, mark = table.concat(call('TIME'), '.'), ARGV[2], tonumber(ARGV[3]), ARGV[4]
         if call('HEXISTS', KEYS[3], 'epoch') == 0 then call('HSET', KEYS[3], 'epoch', now, 'version', ARGV[1]) end
         local head = call('HMGET', KEYS[3], 'version', 'epoch', 'trimmed', 'count')
         if tonumber(head[1]) > tonumber(ARGV[1]) then return { head[1], epoch, standing, place, mark, rows } end
         local function mark_at(place) return call('ZRANGEBYSCORE', KEYS[4], place, place)[1] end
         if epoch ~= head[2] then
           standing = epoch == '' and 'unknown' or 'lost'
         elseif mark ~= mark_at(place) then
           local is_trimmed = call('ZCARD', KEYS[4]) >= 10000 and call('ZCOUNT', KEYS[4], 0, place) == 0
           standing = (mark == '' or is_trimmed) and 'unknown' or 'lost'
         elseif place < tonumber(head[3] or 0) then
           standing = 'unknown'
         end
         if standing ~= 'follows' then place = tonumber(head[4] or 0) end
         local changed = call('ZRANGEBYSCORE', KEYS[2], '(' .. place, '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[5])
         for at = 1, #changed, 2 do
           table.insert(rows, { changed[at], call('HGET', KEYS[1], changed[at]) or '' })
           place = tonumber(changed[at + 1])
         end
         if not mark_at(place) then
           call('ZADD', KEYS[4], place, now .. '.' .. place)
           call('ZREMRANGEBYRANK', KEYS[4], 0, -10001)
         end
         return { head[1], head[2], standing, place, mark_at(place) or '', rows }",
    )
});

/// How far a node has read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// It is another if the store has lost all its data.
    pub epoch: String,
    pub place: u64,
    /// What the store had at that place.
    pub mark: String,
}

pub struct Row {
    pub name: String,
    /// It is empty if the row is gone.
    pub value: String,
}

pub enum Changes {
    Rows(Vec<Row>),
    /// The log does not tell, so the whole table has to be read.
    Gap(Gap),
    /// A later release has written the store.
    LaterFormat(u64),
}

impl Changes {
    /// With so many, there may be more.
    pub const MOST_ROWS: usize = 1000;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    /// The node is new, or the log does not reach back to its place.
    Unknown,
    /// The store lacks what it once had.
    Lost,
}

pub struct Table {
    link: Rc<Link>,
    name: &'static str,
    /// The rows that this thread has written, and has yet to meet in the log.
    awaited: RefCell<HashSet<String>>,
}

impl Table {
    pub(super) fn new(link: Rc<Link>, name: &'static str) -> Self {
        Self { link, name, awaited: RefCell::default() }
    }

    /// Notes a write that the log should bring back. A cluster can change its master and lose the write, while the connection
    /// and the cursor stay good, so nothing else would show that.
    pub fn await_in_log(&self, name: &str) {
        self.awaited.borrow_mut().insert(name.into());
    }

    /// For when the log has been read to its end. After this it says no, until there are new writes.
    pub fn has_lost_write(&self) -> bool {
        !self.awaited.take().is_empty()
    }

    /// What has changed since `cursor`, and the cursor after that.
    pub async fn changes(&self, cursor: &Cursor) -> Result<(Changes, Cursor), Down> {
        type Answer = (u64, String, String, u64, String, Vec<(String, String)>);
        let arguments = (VERSION, &cursor.epoch, cursor.place, &cursor.mark, Changes::MOST_ROWS);
        let (version, epoch, standing, place, mark, rows): Answer =
            self.link.run(&CHANGES, &self.table_keys(), arguments).await?;
        rows.iter().for_each(|(name, _)| _ = self.awaited.borrow_mut().remove(name));
        let changes = match &*standing {
            _ if version > VERSION => Changes::LaterFormat(version),
            "follows" => Changes::Rows(rows.into_iter().map(|(name, value)| Row { name, value }).collect()),
            "lost" => Changes::Gap(Gap::Lost),
            _ => Changes::Gap(Gap::Unknown),
        };
        Ok((changes, Cursor { epoch, place, mark }))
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

    /// Removes a row that has ended, unless it has been changed.
    pub async fn discard_row(&self, name: &str, expected: &str) -> Result<(), Down> {
        self.link.run(&DISCARD, &self.table_keys(), (name, expected)).await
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

    fn table_keys(&self) -> [Vec<u8>; 4] {
        ["rows", "log", "head", "marks"]
            .map(|part| format!("{}:{{{}}}:{part}", self.link.config.prefix, self.name).into())
    }
}
