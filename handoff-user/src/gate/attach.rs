//! Puts the gate's programs on interfaces, and takes them off.

use std::net::IpAddr;
use std::os::fd::AsFd;

use aya::programs::TcAttachType::{self, Egress, Ingress};
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier};

use crate::error::{During, Error};
use crate::host::{self, Interface};
use crate::object::{Object, cannot_inspect};
use crate::sys::bpf;

const HOOKS: [(TcAttachType, &str); 2] = [(Egress, "handoff_out"), (Ingress, "handoff_in")];

/// The interface with `address`, then the others that replies to clients may leave by.
pub fn interfaces(address: IpAddr) -> Result<Vec<Interface>, Error> {
    let own = host::interface_with(address)?;
    if !own.is_ethernet() {
        return Err(Error::Setup(format!(
            "{address} is on {}, and a gate needs an Ethernet interface",
            own.name
        )));
    }
    let defaults = host::default_interfaces()?;
    let mut interfaces = host::interfaces()?;
    interfaces.retain(|other| {
        other.index != own.index && other.is_ethernet() && defaults.contains(&other.index)
    });
    interfaces.insert(0, own);
    Ok(interfaces)
}

fn attached(
    interface: &Interface,
    (hook, name): (TcAttachType, &str),
) -> Result<Option<ProgramInfo>, Error> {
    let programs = SchedClassifier::query_tcx(&interface.name, hook);
    let (_, programs) = programs.map_err(|error| cannot_inspect(&interface.name, &error))?;
    Ok(programs.into_iter().find(|program| program.name() == name.as_bytes()))
}

fn attached_fd(
    interface: &Interface,
    hook: (TcAttachType, &str),
) -> Result<Option<ProgramFd>, Error> {
    let program = attached(interface, hook)?;
    program
        .map(|program| program.fd().map_err(|error| cannot_inspect(&interface.name, &error)))
        .transpose()
}

/// The program that an earlier process left; the inbound one uses every map.
pub fn predecessor(interfaces: &[Interface]) -> Result<Option<ProgramInfo>, Error> {
    interfaces.iter().find_map(|interface| attached(interface, HOOKS[1]).transpose()).transpose()
}

pub struct Programs {
    hooks: [ProgramFd; 2],
    pub replay: ProgramFd,
}

impl Programs {
    pub fn load(object: &mut Object) -> Result<Self, Error> {
        let hooks = [object.program(HOOKS[0].1)?, object.program(HOOKS[1].1)?];
        Ok(Self { hooks, replay: object.program("handoff_replay")? })
    }

    /// Replaces a predecessor's programs atomically.
    pub fn attach(&self, interfaces: &[Interface]) -> Result<(), Error> {
        for interface in interfaces {
            host::accept_asymmetric_paths(interface)?;
            for (hook, program) in HOOKS.into_iter().zip(&self.hooks) {
                let old = attached_fd(interface, hook)?;
                bpf::attach(
                    interface.index,
                    hook.0,
                    program.as_fd(),
                    old.as_ref().map(AsFd::as_fd),
                )
                .during("attaching the gate (TCX)")?;
            }
        }
        Ok(())
    }
}

pub fn remove() -> Result<bool, Error> {
    let mut found = false;
    for interface in host::interfaces()? {
        for hook in HOOKS {
            if let Some(program) = attached_fd(&interface, hook)? {
                bpf::detach(interface.index, hook.0, program.as_fd())
                    .during("detaching the gate (TCX)")?;
                found = true;
            }
        }
    }
    Ok(found)
}
