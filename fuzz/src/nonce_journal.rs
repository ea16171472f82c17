//! The nonce journal. No signature is served twice, however the daemon restarts and whatever else its folder holds.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use saip_limits::KeyedHash;
use saip_proto::PublicKey;
use saip_verify::internal::{NonceRecorder, Nonces, ReplayError, Stamp};

use crate::signing::NOW;

const ID: &str = "acme.example.crawler.a";
const MAX_STEPS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Signature {
    key: u8,
    nonce: u8,
    ts: u64,
}

struct Daemon {
    nonces: Arc<Nonces>,
    recorder: NonceRecorder,
    window: u64,
}

/// The input is a `journal.json` on one line, and then steps of three bytes.
pub fn check(input: &[u8]) -> bool {
    let Some(end) = input.iter().position(|byte| *byte == b'\n') else { return false };
    let (head, mut script) = (&input[..end], &input[end + 1..]);
    // The journal syncs its files, which is quick only in memory.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (folder, mut now) = (folder.path(), NOW);
    fs::write(folder.join("journal.json"), head).unwrap();
    let Some(mut daemon) = Daemon::start(folder, 1000, 300, now) else {
        assert_eq!(fs::read(folder.join("journal.json")).unwrap(), head, "a head that cannot be read is replaced");
        return false;
    };
    let head: serde_json::Value = serde_json::from_slice(head).unwrap();
    let hash = KeyedHash::new(&serde_json::from_value(head["secret"].clone()).unwrap());

    let mut served = BTreeSet::new();
    for _ in 0..MAX_STEPS {
        let Some(&[step, first, second]) = script.split_off(..3) else { break };
        match step % 8 {
            0..=3 => {
                let signature = Signature { key: step % 4, nonce: first, ts: now + 20 - u64::from(second) };
                if daemon.serves(signature, now) {
                    assert!(served.insert(signature), "{signature:?} is served twice");
                    assert!(is_on_disk(folder, &hash, signature), "{signature:?} is served before it is written");
                }
            }
            4 => now += u64::from(first),
            5 => daemon.nonces.sweep(0, now).unwrap(),
            6 => damage(folder, script.split_off(..usize::from(first).min(script.len())).unwrap()),
            _ => {
                if step & 8 != 0 {
                    daemon.nonces.close().unwrap();
                }
                daemon = Daemon::start(folder, 8 + 4 * usize::from(first), 45 + u64::from(second), now).unwrap();
                let again = served.iter().find(|signature| daemon.serves(**signature, now));
                assert_eq!(again, None, "it is served again after a restart");
            }
        }
    }
    !served.is_empty()
}

impl Daemon {
    fn start(folder: &Path, capacity: usize, window: u64, now: u64) -> Option<Self> {
        let nonces = Arc::new(Nonces::in_memory(capacity, window).with_journal(folder, 1, now).ok()?);
        Some(Self { recorder: NonceRecorder::new(nonces.clone(), 0), nonces, window })
    }

    fn serves(&self, Signature { key, nonce, ts }: Signature, now: u64) -> bool {
        // The verifier refuses it by its time before it looks at the nonce.
        if ts + self.window < now {
            return false;
        }
        let (key, nonce) = (PublicKey::from_bytes([key; 32]), nonce.to_string());
        let mut recording =
            std::pin::pin!(self.recorder.record_self_asserted(&key, Stamp { id: ID, nonce: &nonce, ts }, now));
        // It only yields to other requests, and waits for nothing.
        loop {
            match recording.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Err(ReplayError::Journal(kind))) => panic!("the journal cannot be written: {kind}"),
                Poll::Ready(Err(ReplayError::Unanswered)) => panic!("nothing has been handed over"),
                Poll::Ready(result) => return result.is_ok(),
                Poll::Pending => {}
            }
        }
    }
}

fn segments(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|end| end == "nonces"))
}

/// Reads the files by their stored format.
fn is_on_disk(folder: &Path, hash: &KeyedHash, Signature { key, nonce, ts }: Signature) -> bool {
    let fingerprint = hash.of(&[ID.as_bytes(), nonce.to_string().as_bytes(), &[key; 32]]) as u64;
    let start = [&fingerprint.to_le_bytes()[..], &(ts as u32).to_le_bytes()].concat();
    segments(folder).any(|path| fs::read(path).unwrap().chunks_exact(16).any(|record| record.starts_with(&start)))
}

/// Adds any bytes to a file of an earlier run. They may be records, or half of one.
fn damage(folder: &Path, bytes: &[u8]) {
    let number = |path: &Path| path.file_stem().unwrap().to_str().unwrap().parse::<u64>().unwrap();
    let mut paths: Vec<_> = segments(folder).collect();
    paths.sort_by_key(|path| number(path));
    // The daemon may still be writing to the last.
    if let [.., closed, _] = &paths[..] {
        File::options().append(true).open(closed).unwrap().write_all(bytes).unwrap();
    }
}

/// Runs with each kind of step.
pub fn seeds() -> Vec<Vec<u8>> {
    let head =
        |boot| format!(r#"{{"version":1,"secret":{:?},"forgotten_up_to":5,"open_in_boot":{boot}}}"#, [7; 16]) + "\n";
    let record = [&[9; 8][..], &(NOW as u32).to_le_bytes(), &[0; 4], b"torn"].concat();
    let damaged =
        [&[0, 1, 20, 7, 200, 255, 1, 2, 30, 6, 20, 0][..], &record, &[15, 200, 0, 4, 99, 0, 5, 0, 0, 7, 9, 255]];
    let crowded: Vec<_> = (0..40).flat_map(|nonce| [nonce % 4, nonce, 60 - nonce]).chain([7, 0, 255]).collect();
    vec![
        [head("null").as_bytes(), &damaged.concat()].concat(),
        [head("null").as_bytes(), &crowded].concat(),
        [head("\"earlier\"").as_bytes(), &[0, 1, 30, 0, 1, 20]].concat(),
    ]
}
