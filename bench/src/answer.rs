//! Finds where each HTTP/1.1 answer ends, and keeps none of its body.

use httparse::Status;
use saip_proto::Outcome;

const MAX_HEAD: usize = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// Zero for a stream that has been reset.
    pub status: u16,
    pub result: Option<Outcome>,
    /// Whether the server closes the connection after it.
    pub is_last: bool,
    /// Zero in HTTP/1.1.
    pub stream: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Garbled;

#[derive(Default)]
pub struct AnswerReader {
    state: State,
    answer: Answer,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Head,
    /// So many bytes are left of the body, or of a chunk and its line ending.
    Body {
        left: u64,
        is_chunk: bool,
    },
    ChunkSize,
    Trailers,
    UntilClosed,
}

impl AnswerReader {
    /// Takes bytes from the front of `input` up to the end of an answer. What it leaves has to come again.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<Answer>, Garbled> {
        loop {
            let mut headers = [httparse::EMPTY_HEADER; 128];
            let step = match self.state {
                State::Head => self.head(input, &mut headers)?,
                State::Body { left: 0, is_chunk: false } => {
                    self.state = State::Head;
                    return Ok(Some(self.answer));
                }
                State::Body { left: 0, is_chunk: true } => Some((0, State::ChunkSize)),
                State::Body { .. } | State::UntilClosed if input.is_empty() => None,
                State::Body { left, is_chunk } => {
                    let len = left.min(input.len() as u64);
                    Some((len as usize, State::Body { left: left - len, is_chunk }))
                }
                State::UntilClosed => Some((input.len(), State::UntilClosed)),
                State::ChunkSize => complete(httparse::parse_chunk_size(input))?.map(|(len, size)| {
                    (
                        len,
                        if size == 0 {
                            State::Trailers
                        } else {
                            State::Body { left: size.saturating_add(2), is_chunk: true }
                        },
                    )
                }),
                State::Trailers => complete(httparse::parse_headers(input, &mut headers))?
                    .map(|(len, _)| (len, State::Body { left: 0, is_chunk: false })),
            };
            let Some((len, state)) = step else { return if input.len() > MAX_HEAD { Err(Garbled) } else { Ok(None) } };
            (*input, self.state) = (&input[len..], state);
        }
    }

    /// The answer that the server's close has ended, if it has.
    pub fn at_close(&self) -> Option<Answer> {
        matches!(self.state, State::UntilClosed).then_some(self.answer)
    }

    fn head<'b>(
        &mut self,
        input: &'b [u8],
        headers: &mut [httparse::Header<'b>],
    ) -> Result<Option<(usize, State)>, Garbled> {
        let mut response = httparse::Response::new(headers);
        let Some(len) = complete(response.parse(input))? else { return Ok(None) };
        let value = |name| {
            response.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
        };
        let status = response.code.unwrap_or_default();
        let is_last = value("connection").is_some_and(|it| it.eq_ignore_ascii_case(b"close"));
        self.answer = Answer { status, result: value("saip-result").and_then(outcome), is_last, stream: 0 };
        let state = match (status, value("content-length")) {
            (100..200, _) => State::Head,
            (204 | 304, _) => State::Body { left: 0, is_chunk: false },
            _ if value("transfer-encoding").is_some() => State::ChunkSize,
            (_, Some(len)) => {
                State::Body { left: String::from_utf8_lossy(len).parse().map_err(|_| Garbled)?, is_chunk: false }
            }
            (_, None) => State::UntilClosed,
        };
        Ok(Some((len, state)))
    }
}

pub fn outcome(name: &[u8]) -> Option<Outcome> {
    Outcome::ALL.iter().copied().find(|it| it.as_str().as_bytes() == name)
}

fn complete<T, E>(parsed: Result<Status<T>, E>) -> Result<Option<T>, Garbled> {
    Ok(if let Status::Complete(value) = parsed.map_err(|_| Garbled)? { Some(value) } else { None })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STREAM: &[u8] = b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok\
        HTTP/1.1 201 Created\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n0\r\n\r\n0\r\nDigest: d\r\n\r\n\
        HTTP/1.1 204 No Content\r\n\r\nHTTP/1.1 403 Forbidden\r\nSAIP-Result: blocked\r\n\r\nuntil the close";

    fn read(stream: &[u8], piece: usize) -> Result<Vec<(u16, Option<Outcome>)>, Garbled> {
        let (mut reader, mut held, mut answers) = (AnswerReader::default(), Vec::new(), Vec::new());
        for piece in stream.chunks(piece) {
            held.extend(piece);
            let mut input = &held[..];
            while let Some(answer) = reader.next(&mut input)? {
                answers.push(answer);
            }
            held = input.into();
        }
        Ok(answers.into_iter().chain(reader.at_close()).map(|answer| (answer.status, answer.result)).collect())
    }

    #[test]
    fn answers_of_every_framing_are_read_however_they_are_split() {
        for piece in 1..=STREAM.len() {
            assert_eq!(
                read(STREAM, piece),
                Ok(vec![(200, None), (201, None), (204, None), (403, Some(Outcome::Blocked))])
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_stream_is_read_alike_in_any_pieces(place in 0..STREAM.len(), byte: u8, piece in 1..50_usize) {
            let mut stream = STREAM.to_vec();
            stream[place] = byte;
            prop_assert_eq!(read(&stream, piece), read(&stream, stream.len()));
        }
    }
}
