//! The nonces on disk, from which the cache is refilled after a crash.
//!
//! A nonce is written before its request goes upstream. What is written is in the kernel's page
//! cache and outlives the process, so no request waits for the disk itself. Only a crash of the
//! whole machine can lose the last seconds, and the boot id in `journal.json` reveals one.
//!
//! Format version 1: `journal.json`, and numbered `.nonces` files of 16-byte records, each a
//! fingerprint (8 bytes), a timestamp (4) and an owner (4), all little-endian.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use saip_limits::random_bytes;
use serde::{Deserialize, Serialize};

use super::nonce::{Nonce, Owner};

const VERSION: u32 = 1;
const HEAD_FILE: &str = "journal.json";
const EXTENSION: &str = "nonces";
const RECORD_LEN: usize = 16;

pub struct Journal {
    folder: PathBuf,
    head: Mutex<Head>,
    /// Whether the head on disk says that the journal is open. Until then no nonce could be recovered for sure.
    has_begun: AtomicBool,
    /// Set once another process has the files.
    is_released: AtomicBool,
    /// Each worker appends to a file of its own.
    open: Box<[Mutex<Option<OpenSegment>>]>,
    closed: Mutex<Vec<Segment>>,
    next_number: AtomicU64,
}

#[derive(Serialize, Deserialize)]
struct Head {
    version: u32,
    /// The secret of the fingerprints.
    secret: [u8; 16],
    /// Nonces up to this timestamp may be missing from the files.
    forgotten_up_to: u64,
    /// The boot in which a daemon last had the journal open and did not close it.
    open_in_boot: Option<String>,
}

struct Segment {
    path: PathBuf,
    latest_ts: u64,
    /// How many of its records have been recovered.
    recovered: u64,
}

type OpenSegment = (Segment, File);

impl Journal {
    /// It writes nothing, so another process may still have the journal.
    pub fn open(folder: &Path, workers: usize, now: u64) -> Result<Self> {
        let mut head = read_head(&folder.join(HEAD_FILE))?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned();
        if head.open_in_boot.replace(boot.clone()).is_some_and(|last| last != boot) {
            tracing::warn!("the machine went down with the nonce journal open; signatures made before now are refused");
            head.forgotten_up_to = head.forgotten_up_to.max(now.saturating_sub(1));
        }
        Ok(Self {
            folder: folder.into(),
            head: Mutex::new(head),
            has_begun: false.into(),
            is_released: false.into(),
            open: (0..workers).map(|_| Mutex::default()).collect(),
            closed: Mutex::default(),
            next_number: AtomicU64::new(0),
        })
    }

    /// Notes on disk that the journal is open.
    pub fn start(&self) -> Result<()> {
        match self.begin() {
            Err(error) if takes_no_writes(&error) => {
                tracing::error!("cannot write to {}, so signed requests get 503: {error}", self.folder.display());
                Ok(())
            }
            begun => begun.with_context(|| format!("cannot write to {}", self.folder.display())),
        }
    }

    /// Goes on where a process that had it open has released it.
    pub fn resume(&self) {
        self.has_begun.store(true, Relaxed);
    }

    /// Nothing is written once this has returned. `before` runs when no append has failed yet, and none of this has to wait
    /// for the disk any more.
    pub fn release(&self, before: impl FnOnce()) {
        let _no_rotation = self.closed.lock();
        before();
        self.is_released.store(true, SeqCst);
        self.open.iter().for_each(|open| *open.lock() = None);
    }

    fn begin(&self) -> io::Result<()> {
        if !self.has_begun.load(Relaxed) {
            fs::create_dir_all(&self.folder)?;
            write_head(&self.folder, &self.head.lock())?;
            self.has_begun.store(true, Relaxed);
        }
        Ok(())
    }

    pub fn secret(&self) -> [u8; 16] {
        self.head.lock().secret
    }

    pub fn forgotten_up_to(&self) -> u64 {
        self.head.lock().forgotten_up_to
    }

    /// Reads what other processes have written since the last call, oldest first.
    pub fn recover(&self, mut each: impl FnMut(Nonce)) -> Result<()> {
        if !self.folder.try_exists()? {
            return Ok(());
        }
        let mut files = Vec::new();
        for entry in self.folder.read_dir()? {
            let path = entry?.path();
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            files.extend(number.filter(|_| path.extension().is_some_and(|end| end == EXTENSION)).zip(Some(path)));
        }
        files.sort();
        let (mut known, mut segments) = (std::mem::take(&mut *self.closed.lock()), Vec::new());
        for (number, path) in files {
            let earlier = known.extract_if(.., |segment| segment.path == path).next();
            let mut segment = earlier.unwrap_or_else(|| Segment::new(path));
            match segment.recover(&mut each) {
                Ok(()) => segments.push(segment),
                // It has expired, and the head says so.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error).with_context(|| format!("cannot read {}", segment.path.display())),
            }
            self.next_number.fetch_max(number + 1, Relaxed);
        }
        *self.closed.lock() = segments;
        let (stored, mut head) = (read_head(&self.folder.join(HEAD_FILE))?, self.head.lock());
        head.forgotten_up_to = head.forgotten_up_to.max(stored.forgotten_up_to);
        Ok(())
    }

    /// Appends nonces with one system call.
    pub fn append(&self, worker: usize, nonces: &[Nonce]) -> io::Result<()> {
        let mut open = self.open[worker].lock();
        let (segment, file) = match &mut *open {
            Some(open) => open,
            None if self.is_released.load(SeqCst) => return Err(io::ErrorKind::ResourceBusy.into()),
            None => {
                self.begin()?;
                let path = self.folder.join(format!("{}.{EXTENSION}", self.next_number.fetch_add(1, Relaxed)));
                let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
                open.insert((Segment::new(path), file))
            }
        };
        let mut bytes = Vec::with_capacity(nonces.len() * RECORD_LEN);
        for nonce in nonces {
            segment.latest_ts = segment.latest_ts.max(nonce.ts);
            bytes.extend(nonce.fingerprint.to_le_bytes());
            bytes.extend((nonce.ts as u32).to_le_bytes());
            bytes.extend(nonce.owner.0.to_le_bytes());
        }
        file.write_all(&bytes).inspect_err(|_| {
            // The next record must not follow half of one.
            let len = file.stream_position().unwrap_or(0);
            let _ = file.seek(SeekFrom::Start(len - len % RECORD_LEN as u64));
        })
    }

    /// Closes the open files, and deletes those whose nonces are all older than `oldest`.
    pub fn rotate(&self, oldest: u64) -> io::Result<()> {
        let mut closed = self.closed.lock();
        if self.is_released.load(SeqCst) {
            return Ok(());
        }
        let mut synced = Ok(());
        for open in &self.open {
            let taken = open.lock().take();
            if let Some((segment, file)) = taken {
                closed.push(segment);
                synced = synced.and(file.sync_data());
            }
        }
        if let Some(latest) = closed.iter().map(|segment| segment.latest_ts).filter(|ts| *ts < oldest).max() {
            let mut head = self.head.lock();
            head.forgotten_up_to = head.forgotten_up_to.max(latest);
            // On a full disk the head cannot be written until the files are gone.
            let written = write_head(&self.folder, &head);
            for segment in closed.extract_if(.., |segment| segment.latest_ts < oldest) {
                fs::remove_file(segment.path)?;
            }
            written.or_else(|_| write_head(&self.folder, &head))?;
        }
        synced
    }

    /// Puts everything on disk, once the workers have stopped.
    pub fn close(&self) -> io::Result<()> {
        if !self.has_begun.load(Relaxed) || self.is_released.load(SeqCst) {
            return Ok(());
        }
        self.rotate(0)?;
        self.closed.lock().iter().try_for_each(|segment| File::open(&segment.path)?.sync_data())?;
        let mut head = self.head.lock();
        head.open_in_boot = None;
        write_head(&self.folder, &head)
    }
}

/// Whether the fault is the disk's and may pass, unlike a wrong path or a missing permission.
pub fn takes_no_writes(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    const EIO: i32 = 5;
    matches!(error.kind(), QuotaExceeded | ReadOnlyFilesystem | StorageFull) || error.raw_os_error() == Some(EIO)
}

fn read_head(path: &Path) -> Result<Head> {
    let damaged =
        || format!("{} is damaged; wait ten minutes, so that its nonces expire, and delete its folder", path.display());
    let text = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(Head { version: VERSION, secret: random_bytes(), forgotten_up_to: 0, open_in_boot: None });
        }
        text => text.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let value: serde_json::Value = serde_json::from_slice(&text).with_context(damaged)?;
    let version = value["version"].as_u64().with_context(damaged)?;
    ensure!(version <= VERSION.into(), "{} has format version {version}; use a later saip-edge", path.display());
    serde_json::from_value(value).with_context(damaged)
}

fn write_head(folder: &Path, head: &Head) -> io::Result<()> {
    let draft = folder.join("journal.new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(&serde_json::to_vec(head)?)?;
    file.sync_all()?;
    fs::rename(draft, folder.join(HEAD_FILE))?;
    File::open(folder)?.sync_all()
}

impl Segment {
    fn new(path: PathBuf) -> Self {
        Self { path, latest_ts: 0, recovered: 0 }
    }

    /// Half a record at the end has not been acknowledged, and is passed over.
    fn recover(&mut self, mut each: impl FnMut(Nonce)) -> io::Result<()> {
        let mut file = File::open(&self.path)?;
        let records = file.metadata()?.len() / RECORD_LEN as u64;
        file.seek(SeekFrom::Start(self.recovered * RECORD_LEN as u64))?;
        let mut reader = BufReader::with_capacity(1 << 16, file);
        while self.recovered < records {
            let mut record = [0; RECORD_LEN];
            reader.read_exact(&mut record)?;
            let record = u128::from_le_bytes(record);
            let ts = u64::from((record >> 64) as u32);
            (self.latest_ts, self.recovered) = (self.latest_ts.max(ts), self.recovered + 1);
            each(Nonce { fingerprint: record as u64, ts, owner: Owner((record >> 96) as u32) });
        }
        Ok(())
    }
}
