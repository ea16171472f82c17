//! XDP on the interfaces. It is attached by `bpf_link`, so it replaces no other program and leaves
//! with the process.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::diagnosis;
use super::framing::Framings;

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

struct Link {
    _link: FdLink,
    report: Option<FdInfo>,
}

/// A link's file in `/proc/self/fdinfo`, which names its program and interface.
struct FdInfo {
    file: File,
    /// What it said when the link was made.
    first: Vec<u8>,
}

/// Attaches in the best mode that each interface allows.
pub fn attach(ebpf: &mut Ebpf, interfaces: &[String], framings: &Framings) -> Vec<Attachment> {
    if interfaces.is_empty() {
        return Vec::new();
    }
    let mut program = load(ebpf).map_err(|error| diagnosis::explain(&error, true));
    let attach = |interface: &String| {
        let (mode, reason, link) = match &mut program {
            Ok(program) => {
                let mut attach =
                    |mode| framings.require_readable(interface).and_then(|()| attach_in(mode, program, interface));
                match attach(XdpMode::Driver).map_err(|reason| (reason, attach(XdpMode::Skb))) {
                    Ok(link) => (HookMode::Native, None, Some(link)),
                    Err((reason, Ok(link))) => (HookMode::Generic, Some(reason), Some(link)),
                    Err((_, Err(reason))) => (HookMode::Off, Some(reason), None),
                }
            }
            Err(reason) => (HookMode::Off, Some(reason.clone()), None),
        };
        Attachment { hook: XdpHook { interface: interface.clone(), mode, reason }, link }
    };
    interfaces.iter().map(attach).collect()
}

impl Attachment {
    /// Notices that someone else has taken the hook, and does not fight for it.
    pub fn check(&mut self) {
        let report = self.link.as_ref().and_then(|link| link.report.as_ref());
        if report.is_some_and(|FdInfo { file, first }| read(file).is_some_and(|now| now != *first)) {
            let reason = "the interface has gone, or another program has taken its XDP hook";
            tracing::warn!("XDP is off {}, so the socket filter works alone: {reason}", self.hook.interface);
            (self.hook.mode, self.hook.reason) = (HookMode::Off, Some(reason.into()));
            // The link may carry the other program now, so it stays open.
            self.link.iter_mut().for_each(|link| link.report = None);
        }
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
    let program: &mut Xdp = ebpf.program_mut("saip_xdp").context("saip_xdp")?.try_into()?;
    program.load()?;
    Ok(program)
}

fn attach_in(mode: XdpMode, program: &mut Xdp, interface: &str) -> Result<Link, String> {
    let attached = program.attach(interface, mode).and_then(|id| program.take_link(id));
    let link = attached.map_err(|error| match (&error, diagnosis::errno(&error)) {
        (ProgramError::UnknownInterface { .. }, _) => "there is no such interface".to_owned(),
        (_, Some(Errno::BUSY | Errno::EXIST)) => "another XDP program holds the interface".to_owned(),
        (_, Some(Errno::OPNOTSUPP)) => "its driver has no native XDP, or none with its present settings".to_owned(),
        (_, Some(Errno::RANGE)) => "its MTU is too large for native XDP".to_owned(),
        _ => format!("{:#}", anyhow::Error::from(error)),
    })?;
    // aya falls back on netlink, which would leave the program attached after `kill -9`.
    let link = FdLink::try_from(link).map_err(|_| "the kernel refuses a bpf_link for it".to_owned())?;
    Ok(Link { report: report_of(&link), _link: link })
}

fn report_of(link: &FdLink) -> Option<FdInfo> {
    let line = format!("link_id:\t{}\n", link.info().ok()?.id());
    fs::read_dir("/proc/self/fdinfo").ok()?.find_map(|entry| {
        let file = File::open(entry.ok()?.path()).ok()?;
        let text = read(&file)?;
        String::from_utf8_lossy(&text).contains(&line).then_some(FdInfo { file, first: text })
    })
}

fn read(file: &File) -> Option<Vec<u8>> {
    let mut text = [0; 1024];
    file.read_at(&mut text, 0).ok().map(|len| text[..len].into())
}
