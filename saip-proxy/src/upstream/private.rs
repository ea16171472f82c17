//! Keeps an upstream connection for the one client that has logged in on it.
//!
//! NTLM and Negotiate (RFC 4559) authenticate a connection, and not a request. Whoever used that connection next
//! would be served as the user who logged in.

use std::cell::{OnceCell, RefCell};
use std::rc::{Rc, Weak};

use http::{HeaderMap, HeaderValue, header};

use super::http1::Http1;
use super::pool::Pool;
use crate::forwarded;

/// How the names of the schemes begin. Windows also has `Nego2`, and some servers take a bare `Kerberos`.
const SCHEMES: [&[u8]; 3] = [b"ntlm", b"nego", b"kerberos"];

type Slot = RefCell<Option<Box<Http1>>>;

/// Where a client connection keeps its own upstream connection between requests. The two are closed together.
#[derive(Default)]
pub struct PrivateConnection(OnceCell<Rc<Slot>>);

/// Whose an upstream connection is.
#[derive(Clone)]
pub struct Owner {
    slot: Weak<Slot>,
    pool: Weak<Pool>,
    /// The `X-Forwarded-For` that the upstream was given, since a trusted proxy's connection carries many clients.
    client: Option<HeaderValue>,
}

impl PrivateConnection {
    /// The connection on which this request's client has logged in to this upstream, if it is still open.
    pub(super) fn take(&self, pool: &Rc<Pool>, headers: &HeaderMap) -> Option<Box<Http1>> {
        let is_own = |owner: &Owner| {
            owner.pool.as_ptr() == Rc::as_ptr(pool) && owner.client.as_ref() == headers.get(&forwarded::FOR)
        };
        let mut link = self.0.get()?.borrow_mut().take_if(|link| link.owner.as_ref().is_some_and(is_own))?;
        link.is_reusable().then_some(link)
    }

    /// The owner of the connection that this request is sent on, if the request logs in on it.
    pub(super) fn owner(&self, pool: &Rc<Pool>, headers: &HeaderMap) -> Option<Owner> {
        logs_in(headers).then(|| Owner {
            slot: Rc::downgrade(self.0.get_or_init(Rc::default)),
            pool: Rc::downgrade(pool),
            client: headers.get(&forwarded::FOR).cloned(),
        })
    }
}

/// Gives an idle connection back to its owner, or closes it if the owner has gone.
pub fn give_back(link: Box<Http1>) {
    if let Some(slot) = link.owner.as_ref().and_then(|owner| owner.slot.upgrade()) {
        slot.replace(Some(link));
    }
}

fn logs_in(headers: &HeaderMap) -> bool {
    let is_bound = |credentials: &HeaderValue| {
        let text = credentials.as_bytes().trim_ascii_start();
        SCHEMES.iter().any(|scheme| text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
    };
    headers.get_all(header::AUTHORIZATION).iter().any(is_bound)
        || headers.get_all(header::PROXY_AUTHORIZATION).iter().any(is_bound)
}
