//! What rolling keys, a letter of intent and the audit log cost, against plain Ed25519 with known keys.

use saip_bench::traffic::Traffic;
use saip_proto::{AgentId, Algorithm, Context, KeyProof, Record, SecretFile, Signer};
use saip_tests::agent::{now, stamp};
use saip_tests::vendor::Vendor;

use crate::figures::{spread, text};
use crate::rounds::{WARMING, closed_loop, in_rounds, rounds, to_the_end};
use crate::servers::EDGE;
use crate::stage::{KEYS, LETTER, Stage};

/// An agent with rolling keys has one request in flight, so there are more of them than connections.
const ROLLING_AGENTS: usize = 512;
const STOCK: usize = WARMING + 50_000;

pub fn run(stage: &Stage) {
    let vendor = Vendor::default();
    let file = SecretFile::write(&[9; 32], AgentId::parse("any").unwrap(), true, None);
    std::fs::write(vendor.path("key"), &*file).unwrap();
    let entry =
        format!("key = [{{ subject = 'rolling.example.*.*', secret_file = '{}' }}]", vendor.path("key").display());
    let secret = file.parse::<SecretFile>().unwrap().secret;
    let letter = Record::parse(format!("v=saip1; {LETTER}").as_bytes()).unwrap().unwrap().letter;
    let with_key =
        |signer: Signer<'_>, place: usize| signer.with_key(&stage.identities[place % KEYS].key, KeyProof::Published);
    let sign_all = || {
        let plain = sign(stage, "vendor", KEYS, |signer, _, place| with_key(signer, place));
        let lettered = sign(stage, "letter", KEYS, |signer, _, place| with_key(signer.letter(letter.as_ref()), place));
        let rolling = sign(stage, "rolling", ROLLING_AGENTS, |signer, id, place| {
            let number = (place / ROLLING_AGENTS) as u64;
            signer.sequence(Some(number)).with_rolling_key(secret.rolling_key(id, number), Algorithm::HmacSha256)
        });
        [plain, lettered, rolling]
    };
    let [plain, lettered, rolling] = [0, 1, 2];
    let rows = [
        ("Ed25519, known keys", plain, ""),
        ("with a letter of intent", lettered, ""),
        ("rolling HMAC", rolling, &entry),
        ("Ed25519, with the audit log", plain, "audit.file = 'audit.log'"),
    ];
    let run = |[warming, traffic]: &[Traffic; 2], settings| {
        let _running = EDGE.start_with(stage, settings);
        stage.measure(&stage.target, warming, to_the_end()).served();
        let measured = stage.measure(&stage.target, traffic, closed_loop());
        [measured.served().answers_per_second, measured.per_busy_second()]
    };
    let rounds = in_rounds(rounds(), sign_all, |stock| rows.map(|(_, kind, settings)| run(&stock[kind], settings)));
    println!("{:30}{:28}{:24}for each busy second, against the first", "", "requests a second", "against the first");
    for (row, (name, ..)) in rows.iter().enumerate() {
        let [rate, work] =
            [0, 1].map(|column| text(spread(rounds.iter().map(|round| round[row][column] / round[0][column]))));
        println!("{name:30}{:28}{rate:24}{work}", text(spread(rounds.iter().map(|round| round[row][0]))));
    }
}

/// The requests that warm a server up, and those that are measured.
fn sign(
    stage: &Stage,
    vendor: &str,
    agents: usize,
    header: impl Fn(Signer<'_>, AgentId<'_>, usize) -> String,
) -> [Traffic; 2] {
    let (host, target) = (&stage.target.host, &*stage.target.path);
    let request = |place: usize| {
        let (id, stamp) = (format!("{vendor}.example.crawler.n{}", place % agents), stamp(now()));
        let id = AgentId::parse(&id).unwrap();
        let header = header(Signer::new(id, &stamp, Context::Http { method: "GET", target }), id, place);
        format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: saip-bench\r\nSAIP: {header}\r\n\r\n")
            .into_bytes()
    };
    [0..WARMING, WARMING..STOCK].map(|places| Traffic::of(&places.map(request).collect::<Vec<_>>()))
}
