//! Takes a service's new connections on a listener that is bound elsewhere.

use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Mutex, PoisonError};

use aya::maps::{MapData, SockHash};
use aya::programs::SkLookup;
use aya::programs::sk_lookup::SkLookupLink;
use handoff_common::flow::Address;

use super::Gate;
use crate::error::{During, Error, explain};
use crate::object::Object;

/// A `Service`, in the words that aya accepts as a key.
type Key = [u32; 5];

/// The program is attached as long as this exists.
pub(super) struct Diverter {
    listeners: Mutex<SockHash<MapData, Key>>,
    _link: SkLookupLink,
}

fn failed(error: impl std::error::Error) -> Error {
    Error::Setup(format!(
        "cannot share the service's port with another server: {}",
        explain(&error)
    ))
}

impl Diverter {
    pub fn attach(object: &mut Object) -> Result<Self, Error> {
        let missing = || Error::Setup("the embedded gate cannot share a port".into());
        let namespace =
            File::open("/proc/thread-self/ns/net").during("opening the network namespace")?;
        let program = object.ebpf.program_mut("handoff_divert").ok_or_else(missing)?;
        let program: &mut SkLookup = program.try_into().map_err(failed)?;
        program.load().map_err(failed)?;
        let link =
            program.attach(namespace).and_then(|link| program.take_link(link)).map_err(failed)?;
        let listeners =
            object.ebpf.take_map("listeners").ok_or_else(missing)?.try_into().map_err(failed)?;
        Ok(Self { listeners: Mutex::new(listeners), _link: link })
    }
}

impl Gate {
    /// Gives new connections for `service` to `listener`, or to its `SO_REUSEPORT` group, whatever
    /// that is bound to. It needs [`GateOptions::share_ports`](super::GateOptions::share_ports).
    pub fn divert(&self, service: SocketAddr, listener: &impl AsFd) -> Result<(), Error> {
        let diverter = self.shared.diverter.as_ref().ok_or(Error::NotAService(service))?;
        let (Address([a, b, c, d]), [high, low]) =
            (service.ip().into(), service.port().to_be_bytes());
        let key = [a, b, c, d, u32::from_ne_bytes([high, low, 0, 0])];
        let mut listeners = diverter.listeners.lock().unwrap_or_else(PoisonError::into_inner);
        listeners.insert(key, listener.as_fd().as_raw_fd(), 0).map_err(failed)
    }
}
