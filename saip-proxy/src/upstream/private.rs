//! Keeps an upstream connection for the one client that has logged in on it.
//!
//! NTLM and Negotiate (RFC 4559) authenticate a connection, and not a request. Whoever used that connection next
//! would be served as the user who logged in.

use std::any::Any;
use std::cell::{OnceCell, RefCell};
use std::rc::{Rc, Weak};

use http::{HeaderMap, HeaderValue, header};

/// How the names of the schemes begin. Windows also has `Nego2`, and some servers take a bare `Kerberos`.
const SCHEMES: [&[u8]; 3] = [b"ntlm", b"nego", b"kerberos"];
/// A trusted proxy's connection carries many clients, which this header tells apart.
const CLIENT: &str = "x-forwarded-for";

type Slot<C> = RefCell<Option<(Login, Box<C>)>>;

/// Where a client connection keeps its own upstream connection between requests. The two are closed together.
pub struct PrivateConnection<C>(OnceCell<Rc<Slot<C>>>);

/// Whose an upstream connection is.
pub struct Owner<C> {
    slot: Weak<Slot<C>>,
    login: Login,
}

/// Who has logged in, and to which upstream.
#[derive(Clone)]
struct Login {
    client: Option<HeaderValue>,
    pool: Weak<dyn Any>,
}

impl<C> Default for PrivateConnection<C> {
    fn default() -> Self {
        Self(OnceCell::new())
    }
}

impl<C> PrivateConnection<C> {
    /// The connection on which this request's client has logged in to the upstream of `pool`.
    pub(super) fn take(&self, pool: &Rc<impl Any>, headers: &HeaderMap) -> Option<Box<C>> {
        let is_own = |login: &Login| {
            std::ptr::addr_eq(login.pool.as_ptr(), Rc::as_ptr(pool)) && login.client.as_ref() == headers.get(CLIENT)
        };
        self.0.get()?.borrow_mut().take_if(|(login, _)| is_own(login)).map(|(_, link)| link)
    }

    /// The owner of the connection that a request which [`logs_in`] is sent on.
    pub(super) fn owner(&self, pool: &Rc<impl Any>, headers: &HeaderMap) -> Owner<C> {
        let login = Login { client: headers.get(CLIENT).cloned(), pool: Rc::downgrade(&(pool.clone() as Rc<dyn Any>)) };
        Owner { slot: Rc::downgrade(self.0.get_or_init(Rc::default)), login }
    }
}

impl<C> Clone for Owner<C> {
    fn clone(&self) -> Self {
        Self { slot: self.slot.clone(), login: self.login.clone() }
    }
}

impl<C> Owner<C> {
    /// Takes an idle connection back, or closes it if the client has gone.
    pub(super) fn keep(self, link: Box<C>) {
        if let Some(slot) = self.slot.upgrade() {
            slot.replace(Some((self.login, link)));
        }
    }
}

pub(super) fn logs_in(headers: &HeaderMap) -> bool {
    let is_bound = |credentials: &HeaderValue| {
        let text = credentials.as_bytes().trim_ascii_start();
        SCHEMES.iter().any(|scheme| text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
    };
    headers.get_all(header::AUTHORIZATION).iter().any(is_bound)
        || headers.get_all(header::PROXY_AUTHORIZATION).iter().any(is_bound)
}
