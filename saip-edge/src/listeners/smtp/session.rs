//! One client's SMTP session, from the greeting to the close.

use std::io;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use saip_limits::clock::Now;
use saip_policy::{Mode, Refusal};
use saip_proto::Outcome;
use saip_proxy::{Endpoints, Shutdown};
use saip_verify::internal::{Request, SAIP};
use saip_verify::{Caller, Failure};

use super::identity::{Claim, Identity};
use super::message::{AuthResult, Message};
use super::server;
use super::wire::{Reply, Wire};
use crate::config::Mail;
use crate::listeners::connection::{ClientSocket, Connection, Exchange};
use crate::listeners::listener::ListenerContext;

/// The server's extensions that leave the dialogue in a form that the edge can follow.
const EXTENSIONS: [&str; 12] = [
    "8BITMIME",
    "AUTH",
    "DELIVERBY",
    "DSN",
    "ENHANCEDSTATUSCODES",
    "ETRN",
    "EXPN",
    "HELP",
    "LIMITS",
    "SIZE",
    "SMTPUTF8",
    "VRFY",
];
/// How many commands the edge refuses before it closes the connection.
const MAX_ERRORS: usize = 20;
/// RFC 5321, 4.5.3.2.6. The server may deliver the message meanwhile, so giving up sooner has it sent twice.
const FINAL_REPLY_WAIT: Duration = Duration::from_mins(10);

struct Session<'a> {
    listener: &'a ListenerContext,
    connection: &'a Rc<Connection>,
    client: Wire,
    server: Wire,
    hostname: String,
    /// The name in the last EHLO.
    helo: Option<String>,
    identity: Identity,
    tls: TlsState,
    /// Held from `MAIL` to the end of the message.
    transaction: Option<Rc<Exchange>>,
    errors: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum TlsState {
    None,
    Offered,
    /// The server still has the greeting that was made in plaintext.
    Ungreeted,
    Started,
}

/// Why a session ends.
enum End {
    /// All has been said.
    Done,
    /// The edge has this last reply.
    With(String),
    Client(io::Error),
    Server(io::Error),
}

pub async fn serve(
    listener: &ListenerContext,
    mail: &Mail,
    connection: &Rc<Connection>,
    socket: ClientSocket,
) -> io::Result<()> {
    connection.activity.is_tunnel.set(true);
    let (worker, address) = (&listener.worker, connection.peer.get().address);
    let mut client = Wire::new(socket, worker.timeouts.get().response);
    let Endpoints { remote, local } = connection.endpoints;
    let port = if remote.ip() == address { remote.port() } else { 0 };
    let node = worker.pipeline.node();
    let block = node
        .networks
        .load()
        .deciding(address, Now::read())
        .and_then(|rule| rule.refusal(node.settings.load().policy.mode));
    let greeted = match block {
        Some((refusal, Mode::Enforce)) => Err(End::With(format!("554 5.7.1 {}", refusal.cause))),
        _ => server::connect(listener, mail, (address, port).into(), local).await.map_err(End::Server),
    };
    let server::Greeted { server, greeting, hostname } = match greeted {
        Ok(greeted) => greeted,
        Err(end) => return end_session(listener, &mut client, end).await,
    };
    client.write_reply(&greeting);
    if !greeting.is_success() {
        return client.close().await;
    }
    // Only the client is cut off, so that a message that has been sent whole always gets its reply.
    client.closes_at = tokio::time::Instant::now().checked_add(worker.timeouts.get().stream);
    let tls = if listener.config.settings.tls.is_some() { TlsState::Offered } else { TlsState::None };
    let (helo, identity, transaction, errors) = Default::default();
    let mut session =
        Session { listener, connection, client, server, hostname, helo, identity, tls, transaction, errors };
    let Err(end) = session.run_dialogue().await;
    // A message that was not ended is discarded when its connection closes.
    drop((session.server, session.transaction));
    end_session(listener, &mut session.client, end).await
}

async fn end_session(listener: &ListenerContext, client: &mut Wire, end: End) -> io::Result<()> {
    match end {
        End::Done => {}
        End::With(reply) => client.say(&reply),
        End::Client(error) if error.kind() == io::ErrorKind::TimedOut => {
            client.say("421 4.4.2 the session has timed out")
        }
        End::Client(error) if error.kind() == io::ErrorKind::InvalidData => client.say(&format!("500 5.5.2 {error}")),
        End::Client(error) => return Err(error),
        End::Server(error) => {
            listener.worker.server.error_log.upstream_failures.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            if listener.worker.server.error_log.upstream.admits() {
                tracing::warn!(
                    upstream = listener.config.describe(),
                    cause = error.to_string(),
                    "the mail server cannot be used"
                );
            }
            client.say("421 4.4.1 the mail server is not available; try again later");
        }
    }
    client.close().await
}

impl Session<'_> {
    async fn run_dialogue(&mut self) -> Result<std::convert::Infallible, End> {
        loop {
            let (connection, is_between_messages) = (self.connection, self.transaction.is_none());
            // A shutdown wakes the connection's task.
            let shutdown = std::future::poll_fn(|_| match connection.shutdown.get() {
                Shutdown::Graceful { .. } if is_between_messages => Poll::Ready(()),
                _ => Poll::Pending,
            });
            let line = tokio::select! {
                biased;
                () = shutdown => return Err(End::With("421 4.3.2 the server is shutting down; try again".into())),
                line = self.client.line() => line.map_err(End::Client)?,
            };
            self.run_command(&line).await?;
            self.client.flush_if_full().await.map_err(End::Client)?;
        }
    }

    async fn run_command(&mut self, line: &[u8]) -> Result<(), End> {
        if has_control(line) {
            return self.reject("500 5.5.2 a command holds a control character");
        }
        let (verb, rest) = line.split_at(line.iter().position(|byte| b" :\t".contains(byte)).unwrap_or(line.len()));
        let (verb, argument) = (verb.to_ascii_uppercase(), rest.get(1..).unwrap_or_default());
        match (&verb[..], &self.identity) {
            (b"SAIP", _) => self.identify(argument).await,
            (b"EHLO" | b"HELO", _) => self.greet(line, (verb == b"EHLO").then_some(argument)).await,
            (b"STARTTLS", _) if self.tls == TlsState::None => self.reject("502 5.5.1 that command is not offered"),
            (b"STARTTLS" | b"DATA" | b"RSET" | b"QUIT", _) if !rest.trim_ascii().is_empty() => {
                self.reject("501 5.5.4 that command takes no argument")
            }
            (b"STARTTLS", _) if self.tls == TlsState::Offered => self.start_tls().await,
            (b"STARTTLS", _) => self.reject("503 5.5.1 TLS has been started"),
            (b"MAIL" | b"RCPT" | b"DATA" | b"AUTH" | b"ETRN", Identity::Refused(reply)) => self.reject(&reply.clone()),
            (b"MAIL" | b"AUTH", _) if self.tls == TlsState::Ungreeted => {
                self.reject("503 5.5.1 send EHLO again after STARTTLS")
            }
            (b"AUTH", _) if self.tls == TlsState::Offered => self.reject("530 5.7.0 send STARTTLS first"),
            (b"AUTH", _) => self.authenticate(line).await,
            (b"MAIL", _) if self.transaction.is_some() => self.reject("503 5.5.1 a message has been begun"),
            (b"MAIL", _) => self.begin_message(line).await,
            (b"DATA", _) if self.transaction.is_none() => self.reject("503 5.5.1 send MAIL first"),
            (b"DATA", _) => self.pass_message(line).await,
            (b"RSET", _) => self.relay(line).await.map(|reply| drop(self.transaction.take_if(|_| reply.is_success()))),
            (b"QUIT", _) => self.relay(line).await.and(Err(End::Done)),
            (b"RCPT" | b"NOOP" | b"VRFY" | b"EXPN" | b"HELP" | b"ETRN", _) => self.relay(line).await.map(drop),
            // What follows one of these is not commands, and must not be read as such.
            (b"BDAT" | b"GET" | b"POST" | b"CONNECT", _) => {
                Err(End::With("502 5.5.1 that command is not offered".into()))
            }
            _ => self.reject("502 5.5.1 that command is not offered"),
        }
    }

    /// Refuses a command without troubling the server.
    fn reject(&mut self, reply: &str) -> Result<(), End> {
        self.client.say(reply);
        self.errors += 1;
        if self.errors < MAX_ERRORS { Ok(()) } else { Err(End::With("421 4.7.0 too many errors".into())) }
    }

    async fn relay(&mut self, command: &[u8]) -> Result<Reply, End> {
        let reply = self.server.ask(command).await.map_err(End::Server)?;
        self.pass_reply(reply)
    }

    fn pass_reply(&mut self, reply: Reply) -> Result<Reply, End> {
        self.client.write_reply(&reply);
        if reply.code == 421 { Err(End::Done) } else { Ok(reply) }
    }

    /// `name` is `None` for a `HELO`.
    async fn greet(&mut self, line: &[u8], name: Option<&[u8]>) -> Result<(), End> {
        let mut reply = self.server.ask(line).await.map_err(End::Server)?;
        if reply.is_success() {
            self.forget_client();
            self.helo = name.map(|name| String::from_utf8_lossy(name.trim_ascii()).into());
            if self.tls == TlsState::Ungreeted {
                self.tls = TlsState::Started;
            }
            if name.is_some() {
                reply.lines = self.offer(&reply);
            }
        }
        self.client.write_reply(&reply);
        if reply.code == 421 { Err(End::Done) } else { Ok(()) }
    }

    fn offer(&self, servers: &Reply) -> Vec<String> {
        let is_plaintext = self.tls == TlsState::Offered;
        let passes = |text: &&str| {
            let keyword = text.split([' ', '=']).next().unwrap_or_default().to_ascii_uppercase();
            EXTENSIONS.contains(&&*keyword) && !(is_plaintext && keyword == "AUTH")
        };
        let texts = servers.texts().take(1).chain(servers.texts().skip(1).filter(passes));
        let texts = texts.chain(["PIPELINING"]).chain(is_plaintext.then_some("STARTTLS"));
        texts.map(|text| format!("250-{text}")).chain(["250 SAIP".into()]).collect()
    }

    fn forget_client(&mut self) {
        (self.helo, self.identity, self.transaction) = Default::default();
        self.connection.has_priority.set(false);
    }

    async fn start_tls(&mut self) -> Result<(), End> {
        let Some(tls) = self.listener.config.settings.tls.as_ref().filter(|_| !self.client.has_input()) else {
            // It would be taken for the first command under TLS.
            return Err(End::With("554 5.5.1 plaintext follows STARTTLS".into()));
        };
        self.server.ask(b"RSET").await.map_err(End::Server)?;
        self.forget_client();
        self.client.say("220 2.0.0 ready for TLS");
        self.client.flush().await.map_err(End::Client)?;
        let timeouts = self.listener.worker.timeouts.get();
        let handshake = tls.acceptor().accept(self.client.take_stream());
        let stream = tokio::time::timeout(timeouts.header, handshake)
            .await
            .map_err(io::Error::from)
            .flatten()
            .map_err(End::Client)?;
        self.connection.certify(tls, stream.get_ref().1);
        self.client.set_stream(stream);
        self.tls = TlsState::Ungreeted;
        Ok(())
    }

    async fn authenticate(&mut self, line: &[u8]) -> Result<(), End> {
        let mut line = line.to_vec();
        while self.relay(&line).await?.code == 334 {
            line = Some(self.client.line().await.map_err(End::Client)?)
                .filter(|line| !has_control(line))
                .unwrap_or(b"*".into());
        }
        Ok(())
    }

    async fn begin_message(&mut self, line: &[u8]) -> Result<(), End> {
        let exchange = Exchange::begin(&self.listener.worker.server, self.connection);
        if self.may_send().await? && self.relay(line).await?.is_success() {
            self.transaction = Some(exchange);
        }
        Ok(())
    }

    async fn pass_message(&mut self, line: &[u8]) -> Result<(), End> {
        if self.relay(line).await?.code != 354 {
            return Ok(());
        }
        let claim = if let Identity::Admitted(claim) = &self.identity {
            Some(AuthResult { admission: claim.admission, name: claim.caller.claimed_name().unwrap_or_default() })
        } else {
            None
        };
        let mut message = Message::begin(&self.hostname, claim, &mut self.server.output);
        while !message.push(&self.client.piece().await.map_err(End::Client)?, &mut self.server.output) {
            // The server times a slow client by what reaches it, so nothing is kept back during a wait.
            let sent =
                if self.client.has_line() { self.server.flush_if_full().await } else { self.server.flush().await };
            sent.map_err(End::Server)?;
        }
        let reply = self.server.slow_reply(FINAL_REPLY_WAIT).await.map_err(End::Server)?;
        self.pass_reply(reply)?;
        self.transaction = None;
        // It must not wait for the replies to the commands that were pipelined after the dot.
        self.client.flush().await.map_err(End::Client)
    }

    /// Answers the `SAIP` line.
    async fn identify(&mut self, value: &[u8]) -> Result<(), End> {
        let value = HeaderValue::from_bytes(value.trim_ascii()).ok();
        let is_in_sequence =
            self.helo.is_some() && self.transaction.is_none() && matches!(self.identity, Identity::None);
        let Some(value) = value.filter(|_| is_in_sequence) else {
            return self.reject("503 5.5.1 SAIP comes once, between EHLO and MAIL");
        };
        let (headers, pipeline) = (HeaderMap::from_iter([(SAIP.clone(), value)]), &self.listener.worker.pipeline);
        let (request, generation) = (self.request(&headers), pipeline.generation());
        let caller = pipeline.identify(&request).await;
        let decision = pipeline.decide(&request, &caller, None).await;
        drop(request);
        let notices = decision.notices.iter().flat_map(|notices| notices.for_agent());
        let told: String = notices.map(|(name, value)| format!("; {name}: {value}")).collect();
        match decision.verdict {
            Ok(admission) => {
                self.client.say(&format!("250 2.7.0 {}{told}", admission.outcome));
                self.connection.has_priority.set(admission.is_verified);
                self.identity =
                    Identity::Admitted(Claim { headers, caller, admission, decided_under: Some(generation) });
                Ok(())
            }
            Err(refusal) => self.refuse(&refusal, &told),
        }
    }

    /// Whether a `MAIL` may go on to the server. If not, it has been answered.
    async fn may_send(&mut self) -> Result<bool, End> {
        let generation = self.listener.worker.pipeline.generation();
        if let Identity::Admitted(claim) = &mut self.identity
            && claim.decided_under.take() == Some(generation)
        {
            return Ok(true);
        }
        let (headers, mut caller) = match &self.identity {
            Identity::Admitted(claim) => (&claim.headers, claim.caller.clone()),
            _ => (&HeaderMap::new(), Caller::default()),
        };
        let decision = {
            let (pipeline, request) = (&self.listener.worker.pipeline, self.request(headers));
            pipeline.carry_over(&mut caller, &request).await;
            pipeline.decide(&request, &caller, None).await.verdict
        };
        match (decision, &mut self.identity) {
            (Ok(admission), Identity::Admitted(claim)) => claim.admission = admission,
            (Ok(_), _) => {}
            (Err(refusal), _) => return self.refuse(&refusal, "").map(|()| false),
        }
        Ok(true)
    }

    fn request<'a>(&'a self, headers: &'a HeaderMap) -> Request<'a> {
        let (connection, helo) = (self.connection, self.helo.as_deref().unwrap_or_default());
        let mut request = Request::smtp(headers, helo, connection.peer.get().address, Now::read());
        request.connection = Some(&connection.state.reputation);
        request.certified = connection.certified.get().map_or(&[], Vec::as_slice);
        request.capacity = self.listener.worker.capacity_for(&request);
        request
    }

    fn refuse(&mut self, refusal: &Refusal, told: &str) -> Result<(), End> {
        let Failure { outcome, detail, .. } = &refusal.cause;
        if matches!(outcome, Outcome::TempError | Outcome::Throttled) {
            return Err(End::With(format!("421 4.7.1 {outcome}{told}: {detail}")));
        }
        let reply = format!("550 5.7.1 {outcome}{told}: {detail}");
        self.connection.has_priority.set(false);
        self.identity = Identity::Refused(reply.clone());
        self.reject(&reply)
    }
}

fn has_control(line: &[u8]) -> bool {
    line.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t')
}
