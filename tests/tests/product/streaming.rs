//! Bodies and tunnels that are long, large or slow.

use std::io::{self, Read};
use std::thread::sleep;
use std::time::Duration;

use saip_tests::agent::{GOOD, Signing, anonymous};
use saip_tests::edge::{Edge, TLS};
use saip_tests::frames::{self, Frame};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, run, system};

/// Each is far shorter than the transfers below.
const HASTY: &str = "timeouts = { header = '1s', idle = '1s', response = '2s' }\n";
const MIB: usize = 1 << 20;

#[test]
fn each_event_arrives_at_once_and_the_stream_has_no_deadline() {
    let (acknowledge, acknowledged) = std::sync::mpsc::channel::<()>();
    let acknowledged = parking_lot::Mutex::new(acknowledged);
    let upstream = origin::scripted(move |_, edge| {
        edge.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n")?;
        for number in 0..3 {
            // An event is sent only once the client has all that came before it.
            acknowledged.lock().recv().unwrap();
            sleep(Duration::from_millis(1200 * number));
            edge.write(format!("9\r\ndata: {number}\n\n\r\n"))?;
        }
        edge.write("0\r\n\r\n")
    });
    let edge = Edge::before(&upstream, &format!("{HASTY}{TLS}"));
    let mut client = edge.client();
    client.write(anonymous()).unwrap();
    assert_eq!(client.head().unwrap().status, 200);
    for number in 0..3 {
        acknowledge.send(()).unwrap();
        assert_eq!(client.chunk().unwrap(), Some(format!("data: {number}\n\n").into()));
    }
    assert_eq!(client.chunk().unwrap(), None);
}

#[test]
fn a_websocket_is_upgraded_and_outlives_the_idle_timeout() {
    let upstream = origin::scripted(|headers, edge| {
        assert_eq!(
            [&headers["upgrade"], &headers["connection"], &headers["saip-verified-id"]],
            ["websocket", "upgrade", GOOD]
        );
        edge.write("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nwelcome\n")?;
        io::copy(&mut edge.stream, &mut edge.socket).map(drop)
    });
    for settings in ["", TLS] {
        let edge = Edge::before(&upstream, &format!("{HASTY}{settings}"));
        let mut client = edge.client();
        let request = Signing::by(GOOD).request_with("Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n");
        let reply = client.ask(request + "early\n");
        assert_eq!((reply.status, reply.header("upgrade")), (101, "websocket"));
        sleep(Duration::from_millis(2500));
        client.write("late\n").unwrap();
        assert_eq!([(); 3].map(|()| client.line().unwrap()), ["welcome", "early", "late"]);
    }
}

#[test]
fn a_gibibyte_is_uploaded_in_constant_memory() {
    let edge = Edge::start(HASTY);
    let mut client = edge.client();
    client.ask(anonymous());
    let before = edge.process.memory("VmHWM");
    client.write(format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", 1024 * MIB)).unwrap();
    let block = vec![b'x'; MIB];
    for number in 0..1024 {
        if number == 512 {
            sleep(Duration::from_millis(2500));
        }
        client.write(&block).unwrap();
    }
    assert_eq!(client.reply().unwrap().json()["body_len"], 1024 * MIB);
    assert!(edge.process.memory("VmHWM") - before < 64 * MIB);
}

fn large_answer() -> String {
    origin::scripted(|_, edge| {
        edge.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 256 * MIB))?;
        (0..256).try_for_each(|_| edge.write(vec![b'x'; MIB]))
    })
}

#[test]
fn a_slow_download_holds_the_upstream_back() {
    let edge = Edge::before(&large_answer(), HASTY);
    let (before, mut client) = (edge.process.memory("VmHWM"), edge.client());
    client.write(anonymous()).unwrap();
    client.head().unwrap();
    sleep(Duration::from_millis(2500));
    assert_eq!(io::copy(&mut client.stream.take(256 * MIB as u64), &mut io::sink()).unwrap(), 256 * MIB as u64);
    assert!(edge.process.memory("VmHWM") - before < 64 * MIB);
}

#[test]
fn a_client_that_never_reads_is_cut_off() {
    let edge = Edge::before(&large_answer(), "timeouts.send = '300ms'");
    let mut client = edge.client();
    client.write(anonymous()).unwrap();
    saip_tests::process::wait_until("the reset", || client.socket.take_error().unwrap().is_some());
    assert!(client.reply().is_err());
}

#[test]
fn a_client_that_sends_all_before_it_reads_does_not_stall_an_upstream_that_does_both_at_once() {
    let upstream = origin::scripted(|_, edge| {
        let mut socket = edge.socket.try_clone()?;
        edge.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 32 * MIB))?;
        std::thread::spawn(move || io::copy(&mut io::repeat(b'x').take(32 * MIB as u64), &mut socket));
        io::copy(&mut edge.stream, &mut io::sink()).map(drop)
    });
    let edge = Edge::before(&upstream, "");
    let head = format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", 64 * MIB);
    assert_eq!(edge.ask([head.into_bytes(), vec![b'y'; 64 * MIB]].concat()).body.len(), 32 * MIB);
}

#[test]
fn an_early_refusal_reaches_a_client_that_gives_its_upload_up() {
    let upstream = origin::scripted(|_, edge| {
        edge.write("HTTP/1.1 413 Content Too Large\r\nContent-Length: 4\r\n\r\nto")?;
        io::copy(&mut edge.stream, &mut io::sink())?;
        edge.write("o!")
    });
    let edge = Edge::before(&upstream, "");
    let (mut client, mut body) = (edge.client(), [0; 4]);
    client.write("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9999\r\n\r\nsome").unwrap();
    assert_eq!(client.head().unwrap().status, 413);
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    client.stream.read_exact(&mut body).unwrap();
    assert_eq!(&body, b"too!");
}

#[test]
fn a_client_that_leaves_a_quiet_answer_frees_its_request() {
    let stream_head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    let post = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi";
    for (settings, start, request) in
        [("", "", anonymous()), (TLS, "", post.into()), ("", stream_head, post.into()), (TLS, stream_head, anonymous())]
    {
        let (report, reported) = std::sync::mpsc::channel();
        let upstream = origin::scripted(move |_, edge| {
            edge.write(start)?;
            report.send("asked").unwrap();
            let _ = io::copy(&mut edge.stream, &mut io::sink());
            report.send("closed").map_err(io::Error::other)
        });
        let edge = Edge::before(&upstream, &format!("timeouts = {{ response = '1h', stream = '1h' }}\n{settings}"));
        let mut client = edge.client();
        client.write(request).unwrap();
        assert_eq!(reported.recv_timeout(PATIENCE), Ok("asked"));
        if !start.is_empty() {
            client.head().unwrap();
        }
        drop(client);
        assert_eq!(reported.recv_timeout(PATIENCE), Ok("closed"), "{settings} {start:?}");
    }
}

#[test]
fn a_client_that_closes_only_its_sending_side_gets_an_answer_that_keeps_moving() {
    let upstream = origin::scripted(|_, edge| {
        edge.write("HTTP/1.1 200 OK\r\nContent-Length: 50\r\nConnection: close\r\n\r\n")?;
        (0..50).try_for_each(|_| edge.write("x").map(|()| sleep(Duration::from_millis(20))))
    });
    let edge = Edge::before(&upstream, "");
    let mut client = edge.client();
    client.write(anonymous()).unwrap();
    client.head().unwrap();
    // The second request arrives while the first is being answered.
    client.write(anonymous()).unwrap();
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    client.stream.read_exact(&mut [0; 50]).unwrap();
    assert_eq!(client.reply().unwrap().body, [b'x'; 50]);
}

#[test]
fn a_refused_upload_is_read_to_its_end_and_its_connection_goes_on() {
    let edge = Edge::start("path = [{ path = '/private', class = 3 }]");
    let (mut client, body) = (edge.client(), "x".repeat(32 * MIB));
    for framed in [
        format!("Content-Length: {}\r\n\r\n{body}", body.len()),
        format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n", body.len()),
    ] {
        assert_eq!(client.ask(format!("PUT /private HTTP/1.1\r\nHost: a\r\n{framed}")).status, 403);
        assert_eq!(client.ask(anonymous()).status, 200);
    }
    // Its body may or may not follow, so nothing after it is taken for a request.
    let refusal = client.ask("PUT /private HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n");
    assert_eq!((refusal.status, refusal.header("connection")), (403, "close"));
}

#[test]
fn a_refused_upload_that_never_ends_is_cut_off() {
    let edge = Edge::start(&format!("{HASTY}path = [{{ path = '/', class = 3 }}]"));
    let mut client = edge.client();
    assert_eq!(client.ask("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 999999\r\n\r\n").status, 403);
    saip_tests::process::wait_until("the close", || client.write("x").is_err());
}

#[test]
fn curl_gets_the_answer_to_an_http2_upload_that_is_refused() {
    let refusal = "HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno";
    let upstream = origin::scripted(move |_, edge| edge.write(refusal));
    let edge = Edge::before(&upstream, &format!("{TLS}path = [{{ path = '/private', class = 3 }}]"));
    std::fs::write(edge.setup.path("body"), vec![0; 20 * MIB]).unwrap();
    for (path, status) in [("private", "403"), ("public", "413")].repeat(5) {
        let options = "-sSk --max-time 20 --noproxy * --http2 --data-binary @body -o /dev/null -w %{http_code}";
        let url = format!("https://{}/{path}", edge.address);
        assert_eq!(run(system("curl", options).current_dir(&edge.setup.folder).arg(url)).unwrap(), status);
    }
}

#[test]
fn a_refused_http2_upload_that_never_ends_is_reset_after_its_answer() {
    let edge = Edge::start(&format!("{HASTY}path = [{{ path = '/', class = 3 }}]"));
    let mut client = edge.client();
    client.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    Frame::new(frames::SETTINGS, 0, 0, &[]).write(&mut client).unwrap();
    let fields: [(_, &[u8]); _] = [(":method", b"PUT"), (":scheme", b"http"), (":authority", b"a"), (":path", b"/")];
    Frame::headers(0, 1, &fields).write(&mut client).unwrap();
    let of_stream = std::iter::from_fn(|| Frame::read(&mut client).ok()).filter(|frame| frame.stream == 1);
    let kinds = Vec::from_iter(of_stream.take(3).map(|frame| frame.kind));
    assert_eq!(kinds, [frames::HEADERS, frames::DATA, frames::RST_STREAM]);
}
