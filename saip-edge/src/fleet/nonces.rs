//! The nonces that any node of the fleet has used.

use std::rc::Rc;
use std::sync::LazyLock;

use super::batch::{Batcher, Call};
use super::guard::{Guarded, Guards, Loss};
use super::link::{Down, Link};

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

pub(super) struct Nonces {
    link: Rc<Link>,
    batcher: Rc<Batcher<UseNonces>>,
}

struct UseNonces(Rc<Guards>);

impl Nonces {
    pub fn new(link: Rc<Link>, guards: Rc<Guards>) -> Self {
        Self { batcher: Batcher::new(&link, UseNonces(guards)), link }
    }

    /// Says whether the nonce is new since the loss.
    pub async fn use_nonce(&self, hash: u128, seconds: u64) -> Result<(bool, Loss), Down> {
        self.batcher.run((self.link.key("n", hash), seconds)).await
    }
}

impl Call for UseNonces {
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
