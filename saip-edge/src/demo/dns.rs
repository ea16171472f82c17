//! A DNS server that holds a few TXT records.

use std::io;
use std::net::SocketAddr;

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::TXT;
use hickory_resolver::proto::rr::{RData, Record};
use tokio::net::UdpSocket;

/// Serves each text at its absolute name, on a loopback port of its own.
pub async fn start(records: Vec<(String, String)>) -> io::Result<SocketAddr> {
    let socket = UdpSocket::bind("127.0.0.1:0").await?;
    let address = socket.local_addr()?;
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((len, client)) = socket.recv_from(&mut packet).await {
            if let Some(answer) = answer(&packet[..len], &records) {
                let _ = socket.send_to(&answer, client).await;
            }
        }
    });
    Ok(address)
}

fn answer(packet: &[u8], records: &[(String, String)]) -> Option<Vec<u8>> {
    let request = Message::from_vec(packet).ok()?;
    let query = request.queries.first()?;
    let mut response = Message::response(request.id, request.op_code);
    for (_, text) in records.iter().filter(|(name, _)| name.eq_ignore_ascii_case(&query.name.to_ascii())) {
        let strings = TXT::try_new(text.as_bytes().chunks(255).map(Box::<[u8]>::from)).ok()?;
        response.add_answer(Record::from_rdata(query.name.clone(), 300, RData::TXT(strings)));
    }
    if response.answers.is_empty() {
        response.metadata.response_code = ResponseCode::NXDomain;
    }
    response.add_query(query.clone()).to_vec().ok()
}
