//! Requests and answers of the kinds that real software produces, put together at random.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

/// What a client does with its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientEnd {
    Keeps,
    SaysClose,
    /// It closes its sending side after the request, as `nc -N` does.
    HalfCloses,
    /// It closes after the request, as a beacon does.
    Leaves,
    LeavesDuringUpload,
    LeavesDuringAnswer,
}

/// What the origin does with its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginEnd {
    Keeps,
    /// After the answer, without having said so.
    Closes,
    /// It answers before it reads the request's body.
    AnswersEarly,
    ClosesAtOnce,
    ClosesDuringHead,
    ClosesDuringBody,
    ResetsDuringBody,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length,
    /// With the text after each chunk's size, and the trailers.
    Chunks(&'static str, &'static str),
    Close,
}

/// Bytes, written as the Latin-1 characters of the same numbers.
pub type Text = String;

#[derive(Debug)]
pub struct Case {
    pub number: usize,
    pub request: Request,
    pub answer: Answer,
}

#[derive(Debug)]
pub struct Request {
    pub version: Version,
    pub method: &'static str,
    pub target: Text,
    pub is_absolute: bool,
    pub host: &'static str,
    /// The site must get these.
    pub fields: Vec<(&'static str, Text)>,
    /// Lines that belong to the hop, or that nginx drops.
    pub other_lines: &'static str,
    pub line_ending: &'static str,
    pub body: Option<(Framing, usize)>,
    /// An empty line that comes before the request.
    pub has_stray_line: bool,
    pub piece: usize,
    pub end: ClientEnd,
}

#[derive(Debug)]
pub struct Answer {
    pub interim: &'static str,
    pub version: &'static str,
    pub status: &'static str,
    /// The client must get these.
    pub fields: Vec<(&'static str, Text)>,
    pub other_lines: &'static str,
    pub line_ending: &'static str,
    pub framing: Framing,
    /// Whether a gateway has added a second `Transfer-Encoding` to chunks.
    pub repeats_coding: bool,
    pub len: usize,
    pub piece: usize,
    pub end: OriginEnd,
}

const METHODS: [&str; 11] =
    ["GET", "GET", "GET", "HEAD", "POST", "POST", "PUT", "DELETE", "OPTIONS", "PROPFIND", "M-SEARCH"];
const PATHS: [&str; 10] = [
    "/",
    "/a/b.html",
    "//a//b",
    "/a/./b/../c",
    "/a%20b%2Fc",
    "/a;jsessionid=1",
    "/{a}|b^",
    "/a\\b",
    "/caf\u{c3}\u{a9}",
    "/[a]~*'!",
];
const QUERIES: [&str; 7] = ["", "", "?", "?a=b&c[]=d+e", "?a=100%&b=%zz", "?u=http://a/?b", "?a=`{b}|"];
/// hyper's HTTP/2 client cannot send these.
const RAW_ENDINGS: [&str; 5] = ["?q={\"a\":\"<b>\"}", "`a`", "caf\u{e9}?\u{ff}", "<a>", "#part"];
const HOSTS: [&str; 6] = ["site.example", "Site.Example:8080", "site.example.", "my_site", "[::1]:80", "192.0.2.1"];
const ODD_HOSTS: [&str; 3] = ["site.example:", "site.example:80:80", "site.example,site.example"];
const FIELDS: [(&str, &str); 9] = [
    ("Accept", "*/*"),
    ("user-agent", "Device/1.0 (caf\u{e9})"),
    ("X_Api_Key", "a"),
    ("X-Empty", ""),
    ("X-Twice", "1"),
    ("X-Twice", "2"),
    ("X-Tab", "a\tb  c"),
    ("Authorization", "Basic YTpi"),
    ("SOAPAction", "\"urn:a#b\""),
];
const REQUEST_LINES: [&str; 9] = [
    "Connection: TE\r\nTE: trailers, deflate;q=0.5\r\n",
    "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n",
    "Proxy-Connection: Keep-Alive\r\nKeep-Alive: 300\r\n",
    "Expect: 100-continue\r\n",
    "Expect: 100-Continue\r\n",
    "X-Dense:a\r\nX-Padded:  a \t\r\n",
    "X-Dotted.Name: a\r\n",
    "X-Item[0]: a\r\n",
    "X-Control: a\u{1}b\r\n",
];
const STATUSES: [&str; 13] = [
    "200 OK",
    "200 OK",
    "200",
    "200 ",
    " 200  Fine",
    "200 Tr\u{e8}s bien",
    "201 Created",
    "204 No Content",
    "304 Not Modified",
    "401.1 Logon failed",
    "404 Not Found",
    "503 Busy",
    "999 Request denied",
];
const ANSWER_FIELDS: [(&str, &str); 6] = [
    ("Set-Cookie", "a=1; Path=/"),
    ("Set-Cookie", "b=2; Expires=Wed, 21 Oct 2037 07:28:00 GMT"),
    ("Content-Disposition", "attachment; filename=\"caf\u{e9}.txt\""),
    ("x_custom", "a"),
    ("ETag", "W/\"1\""),
    ("Location", "https://other.example/a b"),
];
const ANSWER_LINES: [&str; 9] = [
    "Connection: Keep-Alive\r\nKeep-Alive: timeout=5, max=100\r\n",
    "Connection: Upgrade\r\nUpgrade: h2,h2c\r\n",
    "X-Folded: a\r\n b\r\n",
    "X-Dense:a\r\nX-Empty:\r\n",
    "X-Spaced : a\r\n",
    "X-Item[0]: a\r\n",
    "X-Control: a\u{1}b\r\n",
    "A line with no colon\r\n",
    "Status\r\n",
];
const INTERIMS: [&str; 2] = ["HTTP/1.1 100 Continue\r\n\r\n", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"];
const LENS: [usize; 7] = [0, 1, 2, 700, 8192, 65_537, 300_000];
const CHUNKS: [Framing; 4] = [
    Framing::Chunks("", ""),
    Framing::Chunks("", "Checksum: 1\r\n"),
    Framing::Chunks(";a=b", ""),
    Framing::Chunks("  ", ""),
];

pub fn bytes(text: &str) -> Vec<u8> {
    text.chars().map(|symbol| symbol as u8).collect()
}

pub fn text(bytes: &[u8]) -> Text {
    bytes.iter().map(|byte| char::from(*byte)).collect()
}

/// It looks like the end of a chunked body, and then like another request.
pub fn body(len: usize) -> Vec<u8> {
    b"\r\n0\r\n\r\nGET /\0\xff HTTP/1.1\r\n\r\n".iter().copied().cycle().take(len).collect()
}

/// A head's last lines, and the body after them.
pub fn framed(framing: Framing, len: usize, ending: &str) -> (String, Vec<u8>) {
    match framing {
        Framing::Length => (format!("Content-Length: {len}\r\n"), body(len)),
        Framing::Close => (String::new(), body(len)),
        Framing::Chunks(after_size, trailers) => {
            let size = |data: &[u8]| format!("{:04X}{after_size}{ending}", data.len());
            let chunk = |data: &[u8]| [size(data).as_bytes(), data, ending.as_bytes()].concat();
            let chunks: Vec<_> = body(len).chunks(1 + len / 3).flat_map(chunk).collect();
            let last = format!("0\r\n{trailers}\r\n").replace("\r\n", ending);
            ("Transfer-Encoding: chunked\r\n".into(), [chunks, last.into()].concat())
        }
    }
}

pub fn lines(fields: &[(&str, Text)]) -> Text {
    fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect()
}

impl Case {
    pub fn generate(number: usize, seed: u64) -> Self {
        let dice = &mut Dice(Rng::with_seed(seed << 32 | number as u64));
        let request = request(dice);
        // Only one side misbehaves at a time, or what arrives would be a matter of timing.
        let is_polite = matches!(request.end, ClientEnd::Keeps | ClientEnd::SaysClose);
        Self { number, answer: answer(dice, is_polite), request }
    }

    pub fn without_interim(self) -> Self {
        Self { answer: Answer { interim: "", ..self.answer }, ..self }
    }
}

impl Answer {
    pub fn code(&self) -> u16 {
        self.status.trim_start()[..3].parse().unwrap()
    }

    pub fn has_body(&self, method: &str) -> bool {
        method != "HEAD" && !matches!(self.code(), 204 | 304)
    }
}

struct Dice(Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// One time in `times` it is one of the `unusual`.
    fn mostly<T: Copy>(&mut self, usual: T, times: usize, unusual: &[T]) -> T {
        if self.0.usize(..times) == 0 { self.pick(unusual) } else { usual }
    }

    /// Now and then one is long.
    fn fields(&mut self, all: &[(&'static str, &str)], long: &'static str) -> Vec<(&'static str, Text)> {
        let long = self.mostly(None, 8, &[Some(long)]).map(|name| (name, "a".repeat(20_000)));
        all.iter().filter(|_| self.0.bool()).map(|(name, value)| (*name, Text::from(*value))).chain(long).collect()
    }
}

fn request(dice: &mut Dice) -> Request {
    use ClientEnd::*;
    let (version, method) =
        (dice.pick(&[Version::Http10, Version::Http11, Version::Http11, Version::Http2]), dice.pick(&METHODS));
    let framing = if version == Version::Http10 { Framing::Length } else { dice.mostly(Framing::Length, 2, &CHUNKS) };
    let has_body = dice.0.usize(..8) < if method.starts_with('P') { 7 } else { 1 };
    let mut request = Request {
        version,
        method,
        target: [dice.pick(&PATHS), dice.pick(&QUERIES)].concat(),
        is_absolute: false,
        host: dice.pick(&HOSTS),
        fields: dice.fields(&FIELDS, "Cookie"),
        other_lines: "",
        line_ending: "\r\n",
        body: has_body.then(|| (framing, dice.pick(&LENS))),
        has_stray_line: false,
        piece: usize::MAX,
        end: dice.mostly(Keeps, 4, &[SaysClose]),
    };
    if version != Version::Http2 {
        request.target += dice.mostly("", 5, &RAW_ENDINGS);
        request.is_absolute = dice.mostly(false, 10, &[true]);
        request.host = dice.mostly(request.host, 20, &ODD_HOSTS);
        request.other_lines = dice.mostly("", 3, &REQUEST_LINES);
        request.line_ending = dice.mostly("\r\n", 10, &["\n"]);
        request.has_stray_line = dice.mostly(false, 10, &[true]);
        request.piece = dice.mostly(usize::MAX, 4, &[1, 13]);
        request.end = dice.mostly(request.end, 5, &[HalfCloses, Leaves, LeavesDuringUpload, LeavesDuringAnswer]);
    }
    request
}

fn answer(dice: &mut Dice, may_break: bool) -> Answer {
    use OriginEnd::*;
    let breaks = [AnswersEarly, ClosesAtOnce, ClosesDuringHead, ClosesDuringBody, ResetsDuringBody];
    let (chunks, end) = (dice.pick(&CHUNKS), dice.mostly(Keeps, 4, &[Closes]));
    Answer {
        interim: dice.mostly("", 12, &INTERIMS),
        version: dice.mostly("HTTP/1.1", 5, &["HTTP/1.0"]),
        status: dice.pick(&STATUSES),
        fields: dice.fields(&ANSWER_FIELDS, "Content-Security-Policy"),
        other_lines: dice.mostly("", 4, &ANSWER_LINES),
        line_ending: dice.mostly("\r\n", 10, &["\n"]),
        framing: dice.pick(&[Framing::Length, Framing::Length, chunks, Framing::Close]),
        repeats_coding: dice.mostly(false, 10, &[true]),
        len: dice.pick(&LENS),
        piece: dice.mostly(usize::MAX, 4, &[1, 13]),
        end: if may_break { dice.mostly(end, 5, &breaks) } else { end },
    }
}

/// Writes the first 200 bytes in pieces of this size, and then the rest.
pub fn write_in_pieces(peer: &mut saip_tests::client::Client, bytes: &[u8], piece: usize) -> std::io::Result<()> {
    let (start, rest) = bytes.split_at(if piece < bytes.len() { bytes.len().min(200) } else { 0 });
    start.chunks(piece).chain([rest]).try_for_each(|piece| peer.write(piece))
}
