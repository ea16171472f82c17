//! The origin behind both proxies. It acts each case out, and reports what it has got.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use saip_tests::client::Client;

use super::cases::{Case, Framing, OriginEnd, body, bytes, framed, lines, write_in_pieces};
use super::message::Message;

/// It is reported once the origin has done all that it will for the request.
pub struct Arrival {
    pub number: usize,
    /// Whether the request is the case's own in every part that the origin has read.
    pub is_faithful: bool,
}

pub fn start(cases: Arc<Vec<Case>>) -> (SocketAddr, mpsc::Receiver<Arrival>) {
    let (listener, (report, reports)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (cases, report) = (cases.clone(), report.clone());
            stream.set_nodelay(true).unwrap();
            std::thread::spawn(move || serve(Client::over(stream, false), &cases, &report));
        }
    });
    (address, reports)
}

fn serve(mut proxy: Client, cases: &[Case], report: &mpsc::Sender<Arrival>) -> io::Result<()> {
    loop {
        let mut got = Message::read_head(&mut proxy)?;
        let number = got.values("x-case").first().expect("a body has been taken for a request").parse().unwrap();
        let Case { request, answer, .. } = &cases[number];
        let mut is_faithful = got.start[..2] == [request.method, &request.target] && got.has_fields(&request.fields);
        if answer.end != OriginEnd::AnswersEarly {
            if !got.values("expect").is_empty() {
                proxy.write("HTTP/1.1 100 Continue\r\n\r\n")?;
            }
            got.read_body(&mut proxy, false)?;
            is_faithful &= got.body == body(request.body.map_or(0, |(_, len)| len));
        }
        let is_kept = write_answer(&mut proxy, &cases[number]).is_ok()
            && (answer.end, answer.version) == (OriginEnd::Keeps, "HTTP/1.1")
            && answer.framing != Framing::Close;
        if answer.end == OriginEnd::ResetsDuringBody {
            socket2::SockRef::from(&proxy.socket).set_linger(Some(Duration::ZERO))?;
            drop(proxy);
            return report.send(Arrival { number, is_faithful }).map_err(io::Error::other);
        }
        if !is_kept {
            let _ = proxy.socket.shutdown(Shutdown::Write);
        }
        report.send(Arrival { number, is_faithful }).map_err(io::Error::other)?;
        if !is_kept {
            return io::copy(&mut proxy.stream, &mut io::sink()).map(drop);
        }
    }
}

fn write_answer(proxy: &mut Client, Case { number, request, answer }: &Case) -> io::Result<()> {
    let (mut framing_lines, mut body) = framed(answer.framing, answer.len, answer.line_ending);
    if answer.repeats_coding && matches!(answer.framing, Framing::Chunks(..)) {
        framing_lines = framing_lines.repeat(2);
    }
    let head = format!(
        "{} {}\r\nX-Case: {number}\r\n{}{}{framing_lines}\r\n",
        answer.version,
        answer.status,
        lines(&answer.fields),
        answer.other_lines
    );
    let mut head = bytes(&format!("{}{}", answer.interim, head.replace("\r\n", answer.line_ending)));
    match answer.end {
        OriginEnd::ClosesAtOnce => return Ok(()),
        OriginEnd::ClosesDuringHead => (head, body) = (head[..head.len() - 4].into(), Vec::new()),
        _ if !answer.has_body(request.method) => body.clear(),
        OriginEnd::ClosesDuringBody | OriginEnd::ResetsDuringBody => body.truncate(body.len() / 2),
        _ => {}
    }
    write_in_pieces(proxy, &[head, body].concat(), answer.piece)
}
