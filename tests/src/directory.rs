//! A key directory, a list of ranges or a webhook on loopback, over TLS, that answers every request alike.

use std::net::TcpListener;
use std::sync::Arc;

use http::HeaderMap;
use parking_lot::Mutex;

use crate::client::Client;
use crate::tls;

/// The edge's settings for fetching from one.
pub const FETCHING: &str = "directories = { ca_file = 'tls.crt', allow_networks = ['127.0.0.1'] }\n";

#[derive(Clone)]
pub struct Directory {
    pub port: u16,
    /// Its origin.
    pub url: String,
    /// What is sent, after which the connection is held open.
    pub answer: Arc<Mutex<String>>,
    /// The request lines, and an empty one for each connection that has made none.
    pub requests: Arc<Mutex<Vec<String>>>,
    /// The headers of each request.
    pub headers: Arc<Mutex<Vec<HeaderMap>>>,
    /// Those that are not empty.
    pub bodies: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Default for Directory {
    fn default() -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), tls::server("http/1.1"))
    }
}

impl Directory {
    pub fn on(listener: TcpListener, config: Arc<rustls::ServerConfig>) -> Self {
        let port = listener.local_addr().unwrap().port();
        let directory = Self {
            port,
            url: format!("https://localhost:{port}"),
            answer: Arc::default(),
            requests: Arc::default(),
            headers: Arc::default(),
            bodies: Arc::default(),
        };
        let running = directory.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (directory, config) = (running.clone(), config.clone());
                std::thread::spawn(move || {
                    let stream =
                        rustls::StreamOwned::new(rustls::ServerConnection::new(config).unwrap(), socket.try_clone()?);
                    let mut edge = Client { stream: std::io::BufReader::new(Box::new(stream)), socket };
                    let line = edge.line().unwrap_or_default();
                    directory.requests.lock().push(line);
                    let headers = edge.fields()?;
                    let length = headers.get("content-length").and_then(|value| value.to_str().ok()?.parse().ok());
                    directory.headers.lock().push(headers);
                    let mut body = vec![0; length.unwrap_or(0)];
                    std::io::Read::read_exact(&mut edge.stream, &mut body)?;
                    let answer = directory.answer.lock().clone();
                    directory.bodies.lock().extend((!body.is_empty()).then_some(body));
                    edge.write(answer)?;
                    edge.line()
                });
            }
        });
        directory
    }

    /// `lines` are more headers, each with its line ending.
    pub fn serve(&self, status: u16, lines: &str, body: &str) {
        *self.answer.lock() = format!("HTTP/1.1 {status} X\r\n{lines}Content-Length: {}\r\n\r\n{body}", body.len());
    }

    pub fn fetches(&self) -> usize {
        self.requests.lock().len()
    }
}
