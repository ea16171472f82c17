//! The nonces that any node of the fleet has used.

use std::rc::Rc;
use std::sync::LazyLock;

use saip_verify::internal::SharedNonce;

use super::batch::Batcher;
use super::link::{Down, Link, Script};

/// Keeps each nonce for so many seconds. Gives 1 for those that were new.
static USE_NONCES: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local fresh, call = {}, redis.call
         for place, key in ipairs(KEYS) do
             fresh[place] = call('SET', key, '1', 'NX', 'EX', ARGV[place]) and 1 or 0
         end
         return fresh",
    )
});

pub(super) struct Nonces {
    link: Rc<Link>,
    batcher: Rc<Batcher<1>>,
}

impl Nonces {
    pub fn new(link: Rc<Link>) -> Self {
        Self { link, batcher: Batcher::new(&USE_NONCES) }
    }

    /// Says whether the nonce is new.
    pub async fn use_nonce(&self, SharedNonce { hash, seconds }: SharedNonce) -> Result<bool, Down> {
        let key = self.link.key("n", hash);
        if self.link.is_cluster() {
            self.link.ask(redis::cmd("SET").arg(key).arg(1).arg("NX").arg("EX").arg(seconds)).await
        } else {
            Ok(self.batcher.run(&self.link, key, [seconds as i64]).await? == 1)
        }
    }
}
