//! Keeps the nonces of the signatures of each second in one set. A batch then costs the store a few commands, and
//! not a key with a lifetime for each nonce. A signature covers its date, so its replay comes to the same set.

use std::rc::Rc;
use std::sync::LazyLock;

use redis::{RedisWrite, ToRedisArgs};

use super::batch::Call;
use super::guard::{Guarded, Guards, Loss};
use super::link::{Down, Link};

/// Takes the [`Runs`] of its sets. Gives the nonces that were not new.
static USE_NONCES: LazyLock<Guarded> = LazyLock::new(|| {
    Guarded::new(
        "local used, last = {}, 0
         for _, set in ipairs(KEYS) do
             local seconds, count, first = ARGV[last + 1], tonumber(ARGV[last + 2]), last + 3
             last = first + count - 1
             local held = call('SMISMEMBER', set, unpack(ARGV, first, last))
             if call('SADD', set, unpack(ARGV, first, last)) < count then
                 for place = 1, count do
                     if held[place] == 1 then used[#used + 1] = ARGV[first + place - 1] end
                 end
             end
             if call('TTL', set) < tonumber(seconds) then call('EXPIRE', set, seconds) end
         end
         return answer(used)",
    )
});

pub(super) struct NonceSets {
    pub link: Rc<Link>,
    pub guards: Rc<Guards>,
}

/// No two in a batch have the same hash, since the node's own cache has refused any repeat.
#[derive(Clone, Copy)]
pub(super) struct DatedNonce {
    pub hash: [u8; 16],
    pub date: u64,
    /// For how long at least it has to be kept.
    pub seconds: u64,
}

/// For each date: how long its set has to be kept, the number of its nonces, and those.
struct Runs<'a>(Vec<&'a [DatedNonce]>);

impl Call for NonceSets {
    type Step = DatedNonce;
    type Answer = (bool, Loss);

    async fn call(&self, steps: Vec<DatedNonce>) -> Result<impl Iterator<Item = Self::Answer>, Down> {
        let mut by_date = steps.clone();
        by_date.sort_unstable_by_key(|nonce| nonce.date);
        let runs = Runs(by_date.chunk_by(|first, second| first.date == second.date).collect());
        let sets = runs.0.iter().map(|run| format!("{}:s:{}", self.link.config.prefix, run[0].date).into()).collect();
        let (loss, used): (_, Vec<Vec<u8>>) = self.guards.run(&USE_NONCES, sets, runs).await?;
        Ok(steps.into_iter().map(move |nonce| (used.iter().all(|hash| *hash != nonce.hash), loss)))
    }
}

impl ToRedisArgs for Runs<'_> {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        for run in &self.0 {
            (run.iter().map(|nonce| nonce.seconds).max(), run.len()).write_redis_args(out);
            run.iter().for_each(|nonce| out.write_arg(&nonce.hash));
        }
    }
}
