//! Puts an XDP program on an interface, and takes it off.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};

use aya::programs::{ProgramInfo, loaded_programs};

use super::PROGRAM;
use crate::error::{During, Error};
use crate::host::{self, Interface};
use crate::object::{Kind, Object, cannot_inspect};

/// Where an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the kernel's receive path, on any device.
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

fn program_on(interface: &Interface) -> Result<Option<ProgramInfo>, Error> {
    let Some((id, _)) = interface.xdp else { return Ok(None) };
    let mut failure = None;
    // Other programs can vanish while they are listed, so an error counts only if ours is missing.
    let found = loaded_programs()
        .filter_map(|info| info.map_err(|error| failure = Some(error)).ok())
        .find(|info| info.id() == id);
    match (found, failure) {
        (None, Some(error)) => Err(cannot_inspect(&interface.name, &error)),
        (found, _) => Ok(found),
    }
}

/// The forwarder on `interface`, if there is one. Somebody else's program there is an error.
pub(super) fn ours(interface: &Interface) -> Result<Option<ProgramInfo>, Error> {
    match program_on(interface)? {
        Some(other) if !other.name().starts_with(b"handoff_") => Err(Error::Setup(format!(
            "{} has another XDP program, {:?}; remove it with `ip link set dev {0} xdp off`",
            interface.name,
            String::from_utf8_lossy(other.name()),
        ))),
        program => Ok(program.filter(|program| program.name() == PROGRAM.as_bytes())),
    }
}

pub(super) fn attach(
    interface: &Interface,
    program: BorrowedFd,
    mode: Option<Mode>,
) -> Result<Mode, Error> {
    ours(interface)?;
    let present = interface.xdp.map(|(_, mode)| mode);
    let attempt = |mode: Mode| {
        host::set_xdp(interface.index, mode, Some(program)).map(|()| mode).map_err(|error| {
            let mend =
                if mode == Mode::Native { "; `xdp = \"generic\"` works on any device" } else { "" };
            Error::Setup(format!(
                "cannot attach XDP to {} in {mode} mode: {error}{mend}",
                interface.name
            ))
        })
    };
    match (mode, present) {
        (Some(mode), Some(present)) if mode != present => {
            // The kernel does not allow both at once, so this one change has a gap.
            host::set_xdp(interface.index, present, None).during("detaching XDP")?;
            attempt(mode).inspect_err(|_| drop(attempt(present)))
        }
        (Some(mode), _) | (None, Some(mode)) => attempt(mode),
        // A veth attaches natively, and then drops what it forwards unless its peer has a program.
        (None, None) if interface.kind.as_deref() == Some("veth") => attempt(Mode::Generic),
        (None, None) => attempt(Mode::Native).or_else(|error| {
            tracing::warn!(%error, "falling back to generic XDP");
            attempt(Mode::Generic)
        }),
    }
}

/// Attaches a program that passes everything. A veth needs one for its peer to forward natively.
pub fn attach_pass(interface: &str) -> Result<(), Error> {
    let program = Object::load(Kind::Forwarder, 1, None)?.program("handoff_pass")?;
    attach(&host::interface_named(interface)?, program.as_fd(), Some(Mode::Native)).map(drop)
}

/// Detaches the forwarder from every interface, and says whether there was one.
pub fn remove() -> Result<bool, Error> {
    let mut found = false;
    for interface in host::interfaces()? {
        let is_ours =
            program_on(&interface)?.is_some_and(|program| program.name() == PROGRAM.as_bytes());
        if let Some((_, mode)) = interface.xdp.filter(|_| is_ours) {
            host::set_xdp(interface.index, mode, None).during("detaching XDP")?;
            found = true;
        }
    }
    Ok(found)
}
