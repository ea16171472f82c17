//! A policy service for Postfix, which shows what that knows of its client, and makes it wait.

use std::collections::HashMap;
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, Sender, channel};

use saip_tests::client::Client;
use saip_tests::postfix::Postfix;
use saip_tests::process::PATIENCE;

pub struct Policy(Receiver<Query>);

/// Postfix waits until this is dropped.
pub struct Query {
    pub attributes: HashMap<String, String>,
    _held: Sender<()>,
}

impl Policy {
    /// Starts a Postfix that asks the service last in the list of restrictions that `setting` begins.
    pub fn start(setting: &str) -> (Self, Postfix) {
        let (listener, (queries, received)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
        let postfix = Postfix::with(&format!("{setting} check_policy_service inet:{}", listener.local_addr().unwrap()));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let queries = queries.clone();
                std::thread::spawn(move || serve(Client::over(stream, false), &queries));
            }
        });
        (Self(received), postfix)
    }

    pub fn next(&self) -> Query {
        self.0.recv_timeout(PATIENCE).unwrap()
    }
}

fn serve(mut postfix: Client, queries: &Sender<Query>) -> Option<()> {
    loop {
        let (mut attributes, (held, released)) = (HashMap::new(), channel());
        while let Some((name, value)) = postfix.line().ok()?.split_once('=') {
            attributes.insert(name.into(), value.into());
        }
        queries.send(Query { attributes, _held: held }).ok()?;
        released.recv().err()?;
        postfix.write("action=dunno\n\n").ok()?;
    }
}
