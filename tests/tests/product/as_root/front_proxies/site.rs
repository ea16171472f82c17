//! A site that takes any bytes in a target, and otherwise answers as [`saip_tests::origin::echo`] does.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read};
use std::net::TcpListener;

use saip_tests::client::Client;
use serde_json::json;

/// Where the shipped files expect it.
pub fn start() {
    let listener = TcpListener::bind("127.0.0.1:3000").unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut proxy = Client::over(stream, false);
            std::thread::spawn(move || while answer(&mut proxy).is_ok() {});
        }
    });
}

fn answer(proxy: &mut Client) -> io::Result<()> {
    let mut line = Vec::new();
    proxy.stream.read_until(b'\n', &mut line)?;
    let (fields, mut headers) = (proxy.fields()?, BTreeMap::<String, String>::new());
    for (name, value) in &fields {
        let value = value.to_str().unwrap();
        headers.entry(name.to_string()).and_modify(|held| *held += &format!("|{value}")).or_insert(value.into());
    }
    let mut len = headers.get("content-length").map_or(0, |len| len.parse().unwrap());
    proxy.stream.read_exact(&mut vec![0; len])?;
    if headers.contains_key("transfer-encoding") {
        while let Some(chunk) = proxy.chunk()? {
            len += chunk.len();
        }
        proxy.fields()?;
    }
    let target = line.split(|byte| *byte == b' ').nth(1).unwrap().escape_ascii().to_string();
    let account = json!({ "target": target, "headers": headers, "body_len": len }).to_string();
    let body = if line.starts_with(b"HEAD ") { "" } else { &account };
    proxy.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
}
