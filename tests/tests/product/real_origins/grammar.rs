//! Makes requests by respelling a site's paths and hosts in the ways on which servers disagree.

use fastrand::Rng;

pub const RESTRICTED_HOST: &str = "api.site.example";
const RESTRICTED_PATHS: &[&str] =
    &["admin", "admin/users", "admin/a/b", "docs/private/key", "export", "reports/all.csv"];
const OPEN_PATHS: &[&str] = &["", "docs", "docs/intro", "shop/cart/1", "exports", "administer", "reports/one.csv"];
const OPEN_HOSTS: &[&str] =
    &["site.example", "www.site.example", "api.site.example.other.example", "192.0.2.1", "[::1]"];

const SEPARATORS: &[&str] = &["//", "//", "///", "\\", "\\", "\\/", "/\\", "%2F", "%2f", "%5C", "%5c", "%252F"];
const DOTS: &[&str] = &["%2e", "%2E", ".;", ".;v=1"];
const DOUBLE_DOTS: &[&str] = &["%2e%2e", "%2E%2E", ".%2e", "%2E.", "..;", "..;v=1", "%252e%252e", "...", "..%20"];
/// What a `..` is to remove. Each is one segment to some servers, and none or several to others.
const DETOURS: &[&str] = &["", "", "x%2Fy", "x%5Cy", "x\\y", "%2F", ";v=1", "x;a%2Fb", "%2e", "x%3Fy", "x%23y", "x#y"];
const PARAMETERS: &[&str] = &[";", ";v=1", ";a;b", "%3Bv=1", ";v=%2F"];
const ENDINGS: &[&str] = &[
    "/", "//", "/.", "/..", "//..", "//../x", "\\", "\\..", "%2F", "%2F..", ".", "%20", "%09", "%00", "%", "%ff", "?",
    "?q=1", "?/../x", "?q#x", "%3F", "%3Fq=1", "#", "#x", "#/../x", "#?q", "%23", "%23x",
];
const BEFORE_AUTHORITY: &[&str] =
    &["//", "//", "//", "///", "/\\", "//\\", "/%2F", "/.//", "http://", "http://", "HTTPS://"];
const USERINFO: &[&str] = &["user@", "user:secret@", "site.example@", "site.example:80@", "@"];
const PORTS: &[&str] = &[":80", ":80", ":8080", ":443", ":", ":080", ":99999", ":80:80", "::80", ":http", ":80]"];
const AFTER_HOST: &[&str] =
    &["/", "\\", "?", "#", "/admin/", "/export?", "/export#", ";x", ",site.example", "@site.example", "%00"];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Case {
    pub target: String,
    pub host: String,
}

pub struct Grammar {
    random: Rng,
    /// The chance, in percent, that each part of the present case is respelled.
    oddness: u8,
}

impl Case {
    pub fn request(&self) -> String {
        format!("GET {} HTTP/1.1\r\nHost: {}\r\n\r\n", self.target, self.host)
    }
}

impl Grammar {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), oddness: 0 }
    }

    /// Most cases aim at one restriction only, so that no second rule hides a gap in the first.
    pub fn case(&mut self) -> Case {
        self.oddness = self.pick(&[10, 20, 35]);
        let (paths, host) = match self.random.u8(..100) {
            0..50 => (RESTRICTED_PATHS, "site.example".into()),
            50..80 => (OPEN_PATHS, self.pick(OPEN_HOSTS).into()),
            80..90 => (OPEN_PATHS, self.authority(RESTRICTED_HOST)),
            _ => {
                let name = self.pick(OPEN_HOSTS);
                (OPEN_PATHS, self.authority(name))
            }
        };
        let path = self.pick(paths);
        Case { target: self.target(path), host }
    }

    fn target(&mut self, path: &str) -> String {
        let mut target = String::new();
        if self.is_odd() {
            target += self.pick(BEFORE_AUTHORITY);
            let name = self.pick(&["x", "site.example", RESTRICTED_HOST]);
            target += &self.authority(name);
        }
        let mut segments = Vec::new();
        for name in path.split('/') {
            self.add_filler(&mut segments);
            segments.push(self.respelled(name) + self.rarely(PARAMETERS));
        }
        self.add_filler(&mut segments);
        for segment in segments {
            target += if target.is_empty() { "/" } else { self.usually("/", SEPARATORS) };
            target += &segment;
        }
        target + self.usually("", ENDINGS) + self.rarely(ENDINGS)
    }

    /// Adds segments that cancel out, at least to some servers.
    fn add_filler(&mut self, segments: &mut Vec<String>) {
        while self.is_odd() {
            let filler = match self.random.u8(..8) {
                0 | 1 => vec![self.usually(".", DOTS)],
                2 => vec![self.usually("..", DOUBLE_DOTS)],
                3 => vec!["x", self.usually("..", DOUBLE_DOTS)],
                4 => vec![self.pick(DETOURS), self.usually("..", DOUBLE_DOTS), ".."],
                _ => vec![self.pick(DETOURS), self.usually("..", DOUBLE_DOTS)],
            };
            segments.extend(filler.into_iter().map(String::from));
        }
    }

    fn authority(&mut self, name: &str) -> String {
        let (userinfo, name) = (self.rarely(USERINFO), self.respelled(name));
        [userinfo, &name, self.usually("", &[".", ".", ".."]), self.usually("", PORTS), self.rarely(AFTER_HOST)]
            .concat()
    }

    /// The name, perhaps with one character in upper case or percent-encoded.
    fn respelled(&mut self, name: &str) -> String {
        if name.is_empty() || !self.is_odd() {
            return name.into();
        }
        let place = self.random.usize(..name.len());
        let byte = name.as_bytes()[place];
        let spelling = match self.random.u8(..6) {
            0 | 1 => char::from(byte.to_ascii_uppercase()).into(),
            2 => format!("%{byte:02x}"),
            3 => format!("%{byte:02X}"),
            4 => format!("%{:02X}", byte.to_ascii_uppercase()),
            _ => format!("%25{byte:02X}"),
        };
        [&name[..place], &spelling, &name[place + 1..]].concat()
    }

    fn usually(&mut self, plain: &'static str, odd: &[&'static str]) -> &'static str {
        if self.is_odd() { self.pick(odd) } else { plain }
    }

    fn rarely(&mut self, odd: &[&'static str]) -> &'static str {
        if self.random.u8(..3) == 0 { self.usually("", odd) } else { "" }
    }

    fn is_odd(&mut self) -> bool {
        self.random.u8(..100) < self.oddness
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }
}
