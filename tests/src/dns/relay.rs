//! Stands before a DNS server, and misbehaves on demand.

use std::fmt::Write;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::process::wait_until;

const HEADER_LEN: usize = 12;
const TXT: u8 = 16;
const DNSKEY: u8 = 48;
const FORMERR: u8 = 1;

/// What a [`Relay`] does to the traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Meddling {
    #[default]
    None,
    /// Marks each answer as truncated. The relay has no TCP to try instead.
    Truncate,
    /// Asks without the DNSSEC OK bit, as many stub resolvers do.
    StripDnssec,
    /// Does so only in questions for TXT records.
    StripTexts,
    Delay(Duration),
    /// Keeps each answer until the meddling is changed.
    Hold,
    /// Never answers for a name that holds this text.
    Ignore(&'static str),
    /// Makes each answer a SERVFAIL.
    Fail,
    /// Answers with nothing but a header that has this response code.
    Header(u8),
    /// Answers questions for keys with this response code and no record.
    NoKeys(u8),
    /// Answers with no record, as a server that neither has the zone nor recurses.
    Lame,
    /// Answers FORMERR to a question with EDNS.
    NoEdns,
    /// Ends each answer within its last record.
    CutShort,
    /// Changes the first text to the second, of the same length, wherever an answer has it.
    Replace(&'static str, &'static str),
    /// Asks for the second label in place of the first, and changes the answer's question back.
    Substitute(&'static [u8; 7], &'static [u8; 7]),
}

/// Stands before a resolver, and notes the names that are asked.
#[derive(Clone)]
pub struct Relay {
    pub address: SocketAddr,
    pub meddling: Arc<Mutex<Meddling>>,
    pub names: Arc<Mutex<Vec<String>>>,
}

impl Relay {
    pub fn start(address: SocketAddr, resolver: SocketAddr, meddling: Meddling) -> Self {
        let socket = Arc::new(UdpSocket::bind(address).unwrap());
        let relay = Self { address, meddling: Arc::new(meddling.into()), names: Arc::default() };
        let running = relay.clone();
        std::thread::spawn(move || {
            let mut packet = [0; 4096];
            while let Ok((len, client)) = socket.recv_from(&mut packet) {
                let (relay, socket, query) = (running.clone(), socket.clone(), packet[..len].to_vec());
                std::thread::spawn(move || socket.send_to(&relay.answer(query, resolver)?, client));
            }
        });
        relay
    }

    /// How often names that end in `ending` have been asked for.
    pub fn asked(&self, ending: &str) -> usize {
        self.names.lock().iter().filter(|name| name.ends_with(ending)).count()
    }

    fn answer(&self, mut query: Vec<u8>, resolver: SocketAddr) -> std::io::Result<Vec<u8>> {
        let (mut name, mut place) = (String::new(), HEADER_LEN);
        while let len @ 1.. = usize::from(query[place]) {
            write!(name, "{}.", String::from_utf8_lossy(&query[place + 1..=place + len])).unwrap();
            place += len + 1;
        }
        self.names.lock().push(name.to_ascii_lowercase());
        let meddling = *self.meddling.lock();
        let (kind, mut recordless) = (query[place + 2], query[..place + 5].to_vec());
        recordless[2] |= 0x80;
        recordless[6..HEADER_LEN].fill(0);
        let with_flags = |flags: u8| [&recordless[..3], &[flags], &recordless[4..]].concat();
        match meddling {
            Meddling::Header(code) => return Ok([&recordless[..3], &[code], &[0; 8]].concat()),
            Meddling::NoKeys(code) if kind == DNSKEY => return Ok(with_flags(0x80 | code)),
            Meddling::Ignore(text) if name.contains(text) => return Err(std::io::ErrorKind::TimedOut.into()),
            Meddling::Lame => return Ok(with_flags(0)),
            Meddling::NoEdns if query.len() > recordless.len() => return Ok(with_flags(FORMERR)),
            _ => {}
        }
        let strips = meddling == Meddling::StripDnssec || meddling == Meddling::StripTexts && kind == TXT;
        // The OPT record follows the question, and has its flags seven bytes in.
        if let Some(flags) = query.get_mut(place + 5 + 7).filter(|_| strips) {
            *flags = 0;
        }
        let question = query[HEADER_LEN..place].to_vec();
        if let Meddling::Substitute(from, to) = meddling
            && query[13..].starts_with(from)
        {
            query[13..20].copy_from_slice(to);
        }
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        socket.send_to(&query, resolver)?;
        let mut answer = vec![0; 4096];
        let len = socket.recv(&mut answer)?;
        answer.truncate(len);
        match meddling {
            Meddling::Truncate => answer[2] |= 2,
            Meddling::Substitute(..) => answer[HEADER_LEN..place].copy_from_slice(&question),
            Meddling::Hold => wait_until("the relay's release", || *self.meddling.lock() != Meddling::Hold),
            Meddling::Fail => answer[3] = answer[3] & 0xf0 | 2,
            Meddling::Delay(delay) => std::thread::sleep(delay),
            Meddling::CutShort => answer.truncate(len - 3),
            Meddling::Replace(from, to) => {
                while let Some(place) = answer.windows(from.len()).position(|text| text == from.as_bytes()) {
                    answer[place..][..to.len()].copy_from_slice(to.as_bytes());
                }
            }
            _ => {}
        }
        Ok(answer)
    }
}
