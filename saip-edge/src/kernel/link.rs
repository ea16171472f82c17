//! A `bpf_link` between an XDP program and an interface, as a plain descriptor that can pass to another process.
#![expect(unsafe_code, reason = "aya neither gives a link's descriptor nor takes one")]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use aya_obj::generated::{XDP_FLAGS_DRV_MODE, XDP_FLAGS_SKB_MODE, bpf_attach_type, bpf_cmd};

pub fn create(program: BorrowedFd<'_>, interface: u32, is_native: bool) -> io::Result<OwnedFd> {
    let flags = if is_native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
    let link = bpf(bpf_cmd::BPF_LINK_CREATE, [number(program), interface, bpf_attach_type::BPF_XDP as u32, flags])?;
    // SAFETY: this command gives a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}

/// Replaces a link's program in one step. Detaching one and attaching the other would make many drivers drop the line.
pub fn update(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    bpf(bpf_cmd::BPF_LINK_UPDATE, [number(link), number(program), 0, 0]).map(drop)
}

fn number(descriptor: BorrowedFd<'_>) -> u32 {
    descriptor.as_raw_fd().cast_unsigned()
}

/// `fields` are the first of the command's `bpf_attr`. The kernel takes the rest for zeros.
fn bpf(command: bpf_cmd, fields: [u32; 4]) -> io::Result<RawFd> {
    // SAFETY: the kernel reads only the given bytes, and for neither command do they hold a pointer.
    match unsafe { libc::syscall(libc::SYS_bpf, command as libc::c_long, fields.as_ptr(), size_of_val(&fields)) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}
