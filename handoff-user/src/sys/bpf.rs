//! The parts of `bpf(2)` and its file system that aya does not offer.

use std::ffi::c_long;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::ptr;

use aya::programs::TcAttachType;
use nix::errno::Errno;

const PROG_ATTACH: c_long = 8;
const PROG_DETACH: c_long = 9;

/// Calls `bpf(2)`.
///
/// # Safety
///
/// `attributes` has the layout that `command` takes, and each address in it is valid for what the
/// command does there.
pub(super) unsafe fn call<T>(command: c_long, attributes: &mut T) -> Result<(), Errno> {
    // SAFETY: the caller vouches for the layout; the kernel reads no more than the size given.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, ptr::from_mut(attributes), size_of::<T>()) };
    Errno::result(result).map(drop)
}

fn tcx(
    command: c_long,
    interface: u32,
    hook: TcAttachType,
    program: RawFd,
    old: Option<RawFd>,
) -> Result<(), Errno> {
    const TCX_INGRESS: u32 = 46;
    const TCX_EGRESS: u32 = 47;
    const REPLACE: u32 = 1 << 2;
    const FIRST: u32 = 1 << 3;
    let hook = if hook == TcAttachType::Ingress { TCX_INGRESS } else { TCX_EGRESS };
    let flags = match old {
        Some(_) => REPLACE,
        None if command == PROG_ATTACH => FIRST,
        None => 0,
    };
    // SAFETY: both commands take these five numbers, and no address.
    unsafe { call(command, &mut [interface, program as u32, hook, flags, old.unwrap_or(0) as u32]) }
}

/// Attaches a TC program without a link, so that it belongs to the interface and outlives us.
pub fn attach(
    interface: u32,
    hook: TcAttachType,
    program: BorrowedFd,
    old: Option<BorrowedFd>,
) -> Result<(), Errno> {
    tcx(PROG_ATTACH, interface, hook, program.as_raw_fd(), old.map(|old| old.as_raw_fd()))
}

pub fn detach(interface: u32, hook: TcAttachType, program: BorrowedFd) -> Result<(), Errno> {
    tcx(PROG_DETACH, interface, hook, program.as_raw_fd(), None)
}

/// A BPF file system that is mounted nowhere, and vanishes with this value.
pub struct PrivateFs(OwnedFd);

impl PrivateFs {
    pub fn new() -> io::Result<Self> {
        const CLOEXEC: c_long = 1;
        const CREATE: c_long = 6;
        let owned = |fd: c_long| {
            // SAFETY: the call that returned the descriptor has just opened it for us.
            Errno::result(fd).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
        };
        // SAFETY: the name is a C string.
        let context = owned(unsafe { libc::syscall(libc::SYS_fsopen, c"bpf".as_ptr(), CLOEXEC) })?;
        let (context, none) = (context.as_raw_fd(), ptr::null::<u8>());
        // SAFETY: this command takes no key and no value.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_fsconfig, context, CREATE, none, none, 0)
        })?;
        // SAFETY: the call takes plain numbers.
        Ok(Self(owned(unsafe { libc::syscall(libc::SYS_fsmount, context, CLOEXEC, 0) })?))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.0.as_raw_fd()).into()
    }
}
