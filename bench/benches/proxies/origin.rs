//! The cheapest possible site, so that the proxy in front of it is what runs out of processor.

use std::io::{Read, Write};
use std::net::SocketAddr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

const BODY_LEN: usize = 1024;
const LISTENER: Token = Token(usize::MAX);

/// It takes each read that ends a head for one request, which holds for proxies and their small GETs.
pub fn start(address: SocketAddr) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM.nonblocking(), None).unwrap();
    socket
        .bind(&address.into())
        .and_then(|()| socket.set_tcp_nodelay(true))
        .and_then(|()| socket.listen(4096))
        .unwrap();
    let (mut listener, mut poll) = (TcpListener::from_std(socket.into()), Poll::new().unwrap());
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).unwrap();
    let answer = format!(
        "HTTP/1.1 200 OK\r\nServer: origin\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Type: text/html\r\n\
         Content-Length: {BODY_LEN}\r\n\r\n{}",
        "x".repeat(BODY_LEN)
    );
    std::thread::spawn(move || {
        let (mut streams, mut events, mut buffer) =
            (Vec::<Option<TcpStream>>::new(), Events::with_capacity(1024), [0; 8192]);
        loop {
            let _ = poll.poll(&mut events, None);
            for event in &events {
                if event.token() == LISTENER {
                    while let Ok((mut stream, _)) = listener.accept() {
                        poll.registry().register(&mut stream, Token(streams.len()), Interest::READABLE).unwrap();
                        streams.push(Some(stream));
                    }
                } else if event.is_read_closed() {
                    streams[event.token().0] = None;
                } else if let Some(stream) = &mut streams[event.token().0]
                    && stream.read(&mut buffer).is_ok_and(|len| buffer[..len].ends_with(b"\r\n\r\n"))
                {
                    let _ = stream.write(answer.as_bytes());
                }
            }
        }
    });
}
