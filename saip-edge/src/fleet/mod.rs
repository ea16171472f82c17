//! What the nodes of a fleet share through Redis or Valkey. `docs/reference/stored-formats.md` gives the keys.
//!
//! In a cluster each command has one key or one hash tag.

mod connect;
mod gather;
mod link;
mod replay;
mod table;

use std::rc::Rc;
use std::sync::LazyLock;

pub use connect::{FleetConfig, Topology, WhenDown};
use futures_util::future::join_all;
use link::Script;
pub use link::{Down, Health, Link};
pub use replay::ReplayStore;
use saip_policy::Reservation;
use saip_verify::internal::{SequenceState, SharedNonce};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use table::{Changes, Cursor, SCORE};

const MAX_SWAPS: usize = 16;

/// Keeps each nonce for so many seconds. Gives 1 for those that were new.
static SPEND: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local fresh, call = {}, redis.call
         for place, key in ipairs(KEYS) do
             fresh[place] = call('SET', key, '1', 'NX', 'EX', ARGV[place]) and 1 or 0
         end
         return fresh",
    )
});

/// Takes a token from each bucket, which has an interval and a burst, or with a negative interval gives one
/// back. Gives the microseconds until there is one.
static TAKE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time, held = redis.call('TIME'), redis.call('MGET', unpack(KEYS))
         local now, waits, changed, max, ceil = time[1] * 1e6 + time[2], {}, {}, math.max, math.ceil
         for place, key in ipairs(KEYS) do
             local interval = ARGV[2 * place - 1] / 1000
             local after = max(changed[key] or tonumber(held[place]) or 0, now) + interval
             local wait = after - interval * ARGV[2 * place] - now
             if wait > 1 and interval > 0 then waits[place] = ceil(wait) else waits[place], changed[key] = 0, after end
         end
         for key, after in pairs(changed) do
             local full, lasts = string.format('%d.%02d', after, after % 1 * 100), ceil(max(after - now, 0) / 1000) + 1000
             redis.call('SET', key, full, 'PX', string.format('%d', lasts))
         end
         return waits",
    )
});

/// Sets a key if it has the value that is expected. Otherwise gives the one that it has.
static SWAP: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local held = redis.call('GET', KEYS[1]) or ''
         if held ~= ARGV[1] then return held end
         redis.call('SET', KEYS[1], ARGV[2])",
    )
});

impl Link {
    /// Says whether the nonce is new.
    pub async fn use_nonce(self: &Rc<Self>, SharedNonce { hash, seconds }: SharedNonce) -> Result<bool, Down> {
        let key = self.key("n", hash);
        if self.is_cluster() {
            self.ask(redis::cmd("SET").arg(key).arg(1).arg("NX").arg("EX").arg(seconds)).await
        } else {
            Ok(self.nonces.run(self, key, [seconds as i64]).await? == 1)
        }
    }

    /// Takes all the tokens or none. Gives the one that is lacking, and the nanoseconds until it is there.
    pub async fn take_tokens<'a>(
        self: &Rc<Self>,
        reservations: &'a [Reservation],
    ) -> Result<Option<(&'a Reservation, u64)>, Down> {
        let take = async |reservation: &Reservation, sign: i64| {
            let arguments = [sign * reservation.limit.quota().interval as i64, reservation.limit.burst.get().into()];
            self.tokens.run(self, self.key("r", reservation.name), arguments).await
        };
        let waits = join_all(reservations.iter().map(|reservation| take(reservation, 1)))
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
        let lacking = reservations.iter().zip(&waits).filter(|(_, wait)| **wait > 0).max_by_key(|(_, wait)| **wait);
        if lacking.is_some() {
            join_all(
                reservations
                    .iter()
                    .zip(&waits)
                    .filter(|(_, wait)| **wait == 0)
                    .map(|(reservation, _)| take(reservation, -1)),
            )
            .await;
        }
        Ok(lacking.map(|(reservation, wait)| (reservation, wait * 1000)))
    }

    pub async fn instance(&self, name: &str) -> Result<Option<SequenceState>, Down> {
        let text: Option<String> = self.ask(redis::cmd("GET").arg(self.instance_key(name))).await?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }

    /// Changes an instance's row as one step. `own` is this node's copy, which is usually the store's too.
    pub async fn change_instance<T>(
        &self,
        name: &str,
        own: Option<SequenceState>,
        change: impl Fn(&mut SequenceState) -> T,
    ) -> Result<(T, SequenceState), Down> {
        let key = [self.instance_key(name)];
        let step = |held: Option<SequenceState>| {
            // The store may have lost steps in a failover. An algorithm can be forgotten on purpose.
            let mut row = held.unwrap_or_default().merged(own.unwrap_or_default());
            row.has_used_ed25519 = held.unwrap_or(row).has_used_ed25519;
            (change(&mut row), row)
        };
        swap_until_held(own, step, async |expected, new| self.run(&SWAP, &key, (expected, new)).await).await
    }

    fn key(&self, kind: &str, name: u128) -> Vec<u8> {
        [self.config.prefix.as_bytes(), b":", kind.as_bytes(), b":", &name.to_le_bytes()].concat()
    }

    fn instance_key(&self, name: &str) -> Vec<u8> {
        format!("{}:i:{name}", self.config.prefix).into()
    }
}

/// Repeats `step` on what the store holds until `swap` finds that unchanged. No row is the empty text.
async fn swap_until_held<Row: Serialize + DeserializeOwned, T>(
    guess: Option<Row>,
    step: impl Fn(Option<Row>) -> (T, Row),
    swap: impl AsyncFn(&str, &str) -> Result<Option<String>, Down>,
) -> Result<(T, Row), Down> {
    let mut expected = guess.and_then(|row| serde_json::to_string(&row).ok()).unwrap_or_default();
    for _ in 0..MAX_SWAPS {
        let (result, row) = step(serde_json::from_str(&expected).ok());
        match swap(&expected, &serde_json::to_string(&row).unwrap_or_default()).await? {
            Some(held) => expected = held,
            None => return Ok((result, row)),
        }
    }
    Err(Down)
}
