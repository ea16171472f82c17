//! An SMTP client, and the edge that it calls.

use std::net::SocketAddr;

use saip_tests::client::Client;
use saip_tests::edge::{Edge, TLS};

use crate::assert_holds;

pub const HELO: &str = "out.acme.example";
pub const ENVELOPE: &str = "MAIL FROM:<a@acme.example>\r\nRCPT TO:<b@site.example>\r\nDATA";

pub struct Sender(pub Client);

impl Sender {
    /// Calls from 127.0.0.9, and says EHLO.
    pub fn greeted(edge: &Edge) -> Self {
        let mut sender = Self(Client::from("127.0.0.9", edge.address));
        assert_holds(&sender.reply(), "220 mx.site.example");
        assert_holds(&sender.say(&format!("EHLO {HELO}")), "250 SAIP");
        sender
    }

    pub fn reply(&mut self) -> String {
        let line = self.0.line().unwrap();
        if line.as_bytes()[3] == b'-' { line + "\n" + &self.reply() } else { line }
    }

    pub fn say(&mut self, lines: &str) -> String {
        self.0.write(format!("{lines}\r\n")).unwrap();
        self.reply()
    }

    /// Sends all the lines at once, and gives the code of each reply.
    pub fn pipeline(&mut self, lines: &str) -> Vec<String> {
        self.0.write(format!("{lines}\r\n")).unwrap();
        lines.lines().map(|_| self.reply()[..3].into()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, message: &str) {
        assert_eq!(self.pipeline(ENVELOPE), ["250", "250", "354"]);
        assert_holds(&self.say(&format!("{message}\r\n.")), "queued");
    }
}

pub fn edge_before(server: SocketAddr, settings: &str) -> Edge {
    Edge::before(&format!("smtp://{server}"), &format!("listen.role = 'smtp'\n{TLS}{settings}"))
}
