//! Keeps each nonce under a key of its own. Every version reads this layout, and a cluster spreads it evenly.

use std::rc::Rc;
use std::sync::LazyLock;

use super::batch::Call;
use super::guard::{Guarded, Guards, Loss};
use super::link::Down;

/// Keeps the nonces for so many seconds. Gives the places of those that were not new.
static USE_NONCES: LazyLock<Guarded> = LazyLock::new(|| {
    Guarded::new(
        "local used, keys, seconds = {}, KEYS, ARGV[1]
         for place = 1, #keys do
             if not call('SET', keys[place], '1', 'NX', 'EX', seconds) then used[#used + 1] = place - 1 end
         end
         return answer(used)",
    )
});

pub(super) struct NonceKeys(pub Rc<Guards>);

impl Call for NonceKeys {
    /// A key, and for how many seconds at least it has to be kept.
    type Step = (Vec<u8>, u64);
    type Answer = (bool, Loss);

    async fn call(&self, steps: Vec<Self::Step>) -> Result<impl Iterator<Item = Self::Answer>, Down> {
        let (count, seconds) = (steps.len(), steps.iter().map(|(_, seconds)| *seconds).max());
        let keys = steps.into_iter().map(|(key, _)| key).collect();
        let (loss, used): (_, Vec<usize>) = self.0.run(&USE_NONCES, keys, seconds).await?;
        Ok((0..count).map(move |place| (used.binary_search(&place).is_err(), loss)))
    }
}
