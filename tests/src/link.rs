//! A TCP path that can be cut.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;

pub struct Link {
    pub address: SocketAddr,
    /// `None` while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Link {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = Self { address: listener.local_addr().unwrap(), open: Arc::new(Some(Vec::new()).into()) };
        let open = link.open.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut open = open.lock();
                let (Some(open), Ok(far)) = (open.as_mut(), TcpStream::connect(server)) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
                }
                open.push(near);
            }
        });
        link
    }

    pub fn cut(&self) {
        self.open.lock().take().into_iter().flatten().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    pub fn heal(&self) {
        self.open.lock().get_or_insert_default();
    }
}
