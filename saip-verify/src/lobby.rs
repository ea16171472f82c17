//! The requests whose claims wait for something that their senders can hold up: a body, DNS or a key directory.
//!
//! Anyone can make such a request, so each has to give up its place when a signed request finds no other.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};

use saip_limits::{Lines, Owner, Place};
use tokio::sync::oneshot;

use crate::failure::Failure;

/// One thread's. `limits.requests` bounds it.
pub struct Lobby(RefCell<Lines<oneshot::Sender<()>>>);

struct Seat<'a> {
    lobby: &'a Lobby,
    place: Place,
    /// It is closed when the request has to go.
    dismissal: oneshot::Receiver<()>,
}

impl Default for Lobby {
    fn default() -> Self {
        Self(Lines::new(usize::MAX).into())
    }
}

impl Lobby {
    /// Runs a check. From its first wait that is not `is_brief`, it can be dismissed.
    pub async fn host<T>(
        &self,
        sender: IpAddr,
        is_brief: impl Fn() -> bool,
        check: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (mut check, mut seat) = (pin!(check), None);
        poll_fn(|context| {
            let checked = check.as_mut().poll(context);
            if checked.is_ready() || is_brief() {
                return checked;
            }
            let seat = seat.get_or_insert_with(|| self.enter(sender));
            let cause =
                "too many requests are being answered (limits.requests), and this one has been waiting; try again";
            Pin::new(&mut seat.dismissal).poll(context).map(|_| Err(Failure::temporary(cause).unservable()))
        })
        .await
    }

    /// Dismisses the oldest request of the address that has the most. False if there is none.
    pub fn dismiss_one(&self) -> bool {
        self.0.borrow_mut().evict().is_some()
    }

    fn enter(&self, sender: IpAddr) -> Seat<'_> {
        let (open, dismissal) = oneshot::channel();
        Seat { lobby: self, place: self.0.borrow_mut().push(Owner::address(sender), open).0, dismissal }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.lobby.0.borrow_mut().remove(self.place);
    }
}
