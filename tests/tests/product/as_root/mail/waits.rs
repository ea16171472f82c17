//! The time-outs of RFC 5321, 4.5.3.2, on an edge whose clock jumps.

use std::cell::Cell;
use std::net::{SocketAddr, TcpListener};

use saip_tests::client::Client;
use saip_tests::edge::{Edge, Setup};
use saip_tests::process::{run, system};

use super::policy::Policy;
use super::sender::{ENVELOPE, Sender};
use crate::assert_holds;

struct HurriedEdge {
    edge: Edge,
    seconds_ahead: Cell<u32>,
}

impl HurriedEdge {
    fn before(server: SocketAddr, settings: &str) -> Self {
        let settings = format!("workers = 1\nlisten.role = 'smtp'\nlisten.client_address = 'none'\n{settings}");
        let mut setup = Setup::new(&format!("smtp://{server}"), &settings);
        let library = run(&mut system("faketime", "-m -f +0 printenv LD_PRELOAD")).unwrap();
        std::fs::write(setup.path("offset"), "+0").unwrap();
        setup.wrapper = vec![
            "env".into(),
            format!("LD_PRELOAD={}", library.trim()),
            format!("FAKETIME_TIMESTAMP_FILE={}", setup.path("offset").display()),
            "FAKETIME_NO_CACHE=1".into(),
            "FAKETIME_DONT_FAKE_MONOTONIC=0".into(),
        ];
        let hurried = Self { edge: setup.start(), seconds_ahead: Cell::new(0) };
        hurried.edge.command("block 127.0.0.8");
        hurried
    }

    /// Returns once the timers that are then due have fired.
    fn advance(&self, seconds: u32) {
        // The one worker greets a blocked address itself, and looks at its timers whenever it has waited.
        let turn =
            || (0..2).for_each(|_| assert_holds(&Sender(Client::from("127.0.0.8", self.edge.address)).reply(), "554"));
        turn();
        self.seconds_ahead.update(|ahead| ahead + seconds);
        let [next, offset] = ["next", "offset"].map(|name| self.edge.setup.path(name));
        std::fs::write(&next, format!("+{}", self.seconds_ahead.get())).unwrap();
        std::fs::rename(next, offset).unwrap();
        turn();
    }
}

#[test]
fn the_reply_to_the_final_dot_is_awaited_for_ten_minutes_even_if_the_session_is_over() {
    let (policy, postfix) = Policy::start("smtpd_end_of_data_restrictions =");
    let hurried = HurriedEdge::before(postfix.plain, "timeouts.stream = '7min'");
    let send = || {
        let mut sender = Sender::greeted(&hurried.edge);
        assert_eq!(sender.pipeline(ENVELOPE), ["250", "250", "354"]);
        sender.0.write("Subject: slow\r\n\r\n.\r\n").unwrap();
        (sender, policy.next())
    };
    let (mut sender, query) = send();
    hurried.advance(570);
    drop(query);
    assert_holds(&sender.reply(), "queued");
    assert_holds(&sender.reply(), "421 4.4.2 the session has timed out");

    let (mut sender, _query) = send();
    hurried.advance(601);
    assert_holds(&sender.reply(), "421 4.4.1");
}

#[test]
fn every_other_step_may_take_five_minutes_and_a_slow_message_reaches_the_server_as_it_comes() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let hurried = HurriedEdge::before(listener.local_addr().unwrap(), "");
    let mut sender = Sender(Client::new(hurried.edge.address));
    let mut server = Client::over(listener.accept().unwrap().0, false);
    server.socket.set_read_timeout(Some(saip_tests::process::PATIENCE)).unwrap();
    let steps = [("", "220 mx"), ("MAIL FROM:<>", "250 a"), ("RCPT TO:<b@site.example>", "250 b"), ("DATA", "354 c")];
    for (command, reply) in steps {
        if !command.is_empty() {
            hurried.advance(270);
            sender.0.write(format!("{command}\r\n")).unwrap();
            assert_eq!(server.line().unwrap(), command);
        }
        hurried.advance(270);
        server.write(format!("{reply}\r\n")).unwrap();
        assert_eq!(sender.reply(), reply);
    }
    for line in ["", "one", "two"] {
        hurried.advance(270);
        sender.0.write(format!("{line}\r\n")).unwrap();
        assert_eq!(server.line().unwrap(), line);
    }
    hurried.advance(301);
    assert_holds(&sender.reply(), "421 4.4.2");
}
