//! A TAP device whose frames meet one of the gate's programs. It lasts as long as its file.

use std::fs::File;
use std::os::fd::AsFd;

use aya::programs::{ProgramFd, TcAttachType};
use netlink_packet_route::link::LinkAttribute;

use crate::error::{During, Error};
use crate::host;
use crate::sys::{bpf, tap};

/// Packets that a device keeps until they are read.
const QUEUE: u32 = 8192;

pub struct Device {
    pub file: File,
    pub index: u32,
    pub name: String,
}

impl Device {
    pub fn create(pattern: &str, program: &ProgramFd) -> Result<Self, Error> {
        let (file, name) = match tap::create(pattern) {
            Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
                let mend = "give it mode 0666, as udev does";
                return Err(Error::Setup(format!("this user may not open /dev/net/tun; {mend}")));
            }
            made => made.during("making a device with /dev/net/tun")?,
        };
        let index = nix::net::if_::if_nametoindex(name.as_str()).during("if_nametoindex")?;
        // Without an IPv6 address the device makes no traffic of its own. A kernel may lack IPv6.
        let _ = host::set_sysctl(&format!("ipv6/conf/{name}/addr_gen_mode"), 1);
        bpf::attach(index, TcAttachType::Ingress, program.as_fd(), None)
            .during("attaching the gate (TCX)")?;
        host::bring_up(index, vec![LinkAttribute::TxQueueLen(QUEUE)])?;
        Ok(Self { file, index, name })
    }
}
