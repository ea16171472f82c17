//! XDP on the interfaces. It is attached by `bpf_link`, so it replaces no other program and leaves
//! with the process.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::Xdp;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::framing::{Framings, index_of};
use super::{diagnosis, link};

const PROGRAM: &str = "saip_xdp";

/// XDP on one interface.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct XdpHook {
    pub interface: String,
    pub mode: HookMode,
    /// Why the mode is not `native`.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HookMode {
    Native,
    Generic,
    Off,
}

pub struct Attachment {
    pub hook: XdpHook,
    link: Option<Link>,
}

/// A hook that one daemon passes to another.
pub type HeldHook = (XdpHook, OwnedFd);

struct Link {
    descriptor: OwnedFd,
    /// Whether it still carries another daemon's program.
    is_foreign: bool,
    report: Option<FdInfo>,
}

/// A link's file in `/proc/self/fdinfo`, which names its program and interface.
struct FdInfo {
    file: File,
    /// What it said when the link was made.
    first: Vec<u8>,
}

/// Attaches in the best mode that each interface allows. The hooks that are `held` are left as they are, until
/// [`Attachment::claim`].
pub fn attach(ebpf: &mut Ebpf, interfaces: &[String], framings: &Framings, mut held: Vec<HeldHook>) -> Vec<Attachment> {
    if interfaces.is_empty() {
        return Vec::new();
    }
    let loaded = load(ebpf).map(drop).and_then(|()| program(ebpf));
    let program = loaded.map_err(|error| diagnosis::explain(&error, true));
    let attach = |interface: &String| {
        let held = held.extract_if(.., |(hook, _)| hook.interface == *interface).next();
        let (mode, reason, link) =
            match (program.clone().and_then(|it| framings.require_readable(interface).map(|()| it)), held) {
                (Ok(_), Some((hook, descriptor))) => {
                    (hook.mode, hook.reason, Some(Link { descriptor, is_foreign: true, report: None }))
                }
                (Ok(program), None) => {
                    let attach = |is_native| attach_to(interface, program, is_native);
                    match attach(true).map_err(|reason| (reason, attach(false))) {
                        Ok(link) => (HookMode::Native, None, Some(link)),
                        Err((reason, Ok(link))) => (HookMode::Generic, Some(reason), Some(link)),
                        Err((_, Err(reason))) => (HookMode::Off, Some(reason), None),
                    }
                }
                (Err(reason), _) => (HookMode::Off, Some(reason), None),
            };
        Attachment { hook: XdpHook { interface: interface.clone(), mode, reason }, link }
    };
    interfaces.iter().map(attach).collect()
}

impl Attachment {
    /// Puts this daemon's program in the place of the one whose hook it has been given.
    pub fn claim(&mut self, ebpf: &Ebpf) {
        let Some(Link { descriptor, .. }) = self.link.take_if(|link| link.is_foreign) else { return };
        match program(ebpf).and_then(|program| Ok(link::update(descriptor.as_fd(), program)?)) {
            Ok(()) => self.link = Some(Link::own(descriptor)),
            Err(error) => self.note_loss(&format!("its program cannot be replaced: {error:#}")),
        }
    }

    /// `None` if it is off.
    pub fn copy(&self) -> Option<io::Result<HeldHook>> {
        let link = self.link.as_ref().filter(|_| self.hook.mode != HookMode::Off)?;
        Some(link.descriptor.try_clone().map(|descriptor| (self.hook.clone(), descriptor)))
    }

    /// Notices that someone else has taken the hook, and does not fight for it.
    pub fn check(&mut self) {
        let report = self.link.as_ref().and_then(|link| link.report.as_ref());
        if report.is_some_and(|FdInfo { file, first }| read(file).is_some_and(|now| now != *first)) {
            self.note_loss("the interface has gone, or another program has taken its XDP hook");
            // The link may carry the other program now, so it stays open.
            self.link.iter_mut().for_each(|link| link.report = None);
        }
    }

    fn note_loss(&mut self, reason: &str) {
        tracing::warn!("XDP is off {}, so the socket filter works alone: {reason}", self.hook.interface);
        (self.hook.mode, self.hook.reason) = (HookMode::Off, Some(reason.into()));
    }
}

impl Link {
    fn own(descriptor: OwnedFd) -> Self {
        let file = File::open(format!("/proc/self/fdinfo/{}", descriptor.as_raw_fd())).ok();
        let report = file.and_then(|file| Some(FdInfo { first: read(&file)?, file }));
        Self { descriptor, is_foreign: false, report }
    }
}

impl std::fmt::Display for XdpHook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mode = match self.mode {
            HookMode::Native => "native",
            HookMode::Generic => "generic",
            HookMode::Off => "off",
        };
        write!(f, "XDP on {}: {mode}", self.interface)?;
        self.reason.iter().try_for_each(|reason| write!(f, " ({reason})"))
    }
}

pub fn load(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    let program: &mut Xdp = ebpf.program_mut(PROGRAM).context(PROGRAM)?.try_into()?;
    program.load()?;
    Ok(program)
}

fn program(ebpf: &Ebpf) -> Result<BorrowedFd<'_>> {
    Ok(ebpf.program(PROGRAM).context(PROGRAM)?.fd()?.as_fd())
}

fn attach_to(interface: &str, program: BorrowedFd<'_>, is_native: bool) -> Result<Link, String> {
    let created = index_of(interface).and_then(|index| link::create(program, index, is_native));
    created.map(Link::own).map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::NODEV) => "there is no such interface".to_owned(),
        Some(Errno::BUSY | Errno::EXIST) => "another XDP program holds the interface".to_owned(),
        Some(Errno::OPNOTSUPP) => "its driver has no native XDP, or none with its present settings".to_owned(),
        Some(Errno::RANGE) => "its MTU is too large for native XDP".to_owned(),
        _ => format!("the kernel refuses a bpf_link for it: {error}"),
    })
}

fn read(file: &File) -> Option<Vec<u8>> {
    let mut text = [0; 1024];
    file.read_at(&mut text, 0).ok().map(|len| text[..len].into())
}
