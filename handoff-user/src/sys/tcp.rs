//! Socket options and queue lengths, each named in its errors.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};

use libc::{IPPROTO_TCP, SOL_SOCKET};
use nix::errno::Errno;

use super::{Plain, zeroed};
use crate::error::{During, Error};

/// A socket option: its level, its number and its name.
#[derive(Clone, Copy)]
pub struct Opt(c_int, c_int, &'static str);

macro_rules! options {
    ($level:ident: $($name:ident)*) => {
        $(pub const $name: Opt = Opt($level, libc::$name, stringify!($name));)*
    };
}

options!(IPPROTO_TCP: TCP_REPAIR TCP_REPAIR_QUEUE TCP_QUEUE_SEQ TCP_REPAIR_OPTIONS TCP_REPAIR_WINDOW);
options!(IPPROTO_TCP: TCP_INFO TCP_MAXSEG TCP_TIMESTAMP TCP_NODELAY TCP_QUICKACK TCP_SAVE_SYN TCP_SAVED_SYN);
options!(IPPROTO_TCP: TCP_KEEPIDLE TCP_KEEPINTVL TCP_KEEPCNT TCP_DEFER_ACCEPT TCP_LINGER2 TCP_NOTSENT_LOWAT);
options!(SOL_SOCKET: SO_KEEPALIVE SO_REUSEADDR SO_LINGER);
options!(SOL_SOCKET: SO_SNDBUF SO_RCVBUF SO_SNDBUFFORCE SO_RCVBUFFORCE);
pub const SO_BUF_LOCK: Opt = Opt(SOL_SOCKET, 72, "SO_BUF_LOCK");

impl Opt {
    /// Reads the option. What the kernel does not fill in is zero.
    pub fn get<T: Plain>(self, socket: &impl AsFd) -> Result<T, Error> {
        let (mut value, mut length) = (zeroed::<T>(), size_of::<T>() as libc::socklen_t);
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: the kernel writes at most `length` bytes, and any bytes are a `T`.
        let result =
            unsafe { libc::getsockopt(fd, self.0, self.1, (&raw mut value).cast(), &mut length) };
        Errno::result(result).map(|_| value).during(self.2)
    }

    pub fn set<T: Plain>(self, socket: &impl AsFd, value: T) -> Result<(), Error> {
        self.set_all(socket, &[value])
    }

    pub fn set_all<T: Plain>(self, socket: &impl AsFd, values: &[T]) -> Result<(), Error> {
        let (fd, length) = (socket.as_fd().as_raw_fd(), size_of_val(values) as libc::socklen_t);
        // SAFETY: the kernel reads at most `length` bytes.
        let result =
            unsafe { libc::setsockopt(fd, self.0, self.1, values.as_ptr().cast(), length) };
        Errno::result(result).map(drop).during(self.2)
    }
}

/// A count of bytes in a socket.
#[derive(Clone, Copy)]
pub enum Queued {
    /// Received and not yet read.
    Unread,
    /// Written and not yet acknowledged.
    Unacknowledged,
    /// Written and not yet sent.
    Unsent,
}

impl Queued {
    pub fn of(self, socket: &impl AsFd) -> Result<usize, Error> {
        let (request, name) = match self {
            Self::Unread => (libc::FIONREAD, "ioctl(SIOCINQ)"),
            Self::Unacknowledged => (libc::TIOCOUTQ, "ioctl(SIOCOUTQ)"),
            Self::Unsent => (libc::SIOCOUTQNSD as libc::Ioctl, "ioctl(SIOCOUTQNSD)"),
        };
        let mut count: c_int = 0;
        // SAFETY: each of these requests writes one `int`.
        let result = unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), request, &mut count) };
        Errno::result(result).map(|_| count.max(0) as usize).during(name)
    }
}
