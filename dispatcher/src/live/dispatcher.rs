//! The dispatcher's daemon.

use std::convert::Infallible;
use std::net::UdpSocket;
use std::sync::Mutex;
use std::time::Instant;

use handoff_cluster::config::{Config, Role};
use handoff_cluster::datagram::Receiver;
use handoff_cluster::key::Key;
use handoff_cluster::policy::Style;
use handoff_cluster::status::DispatcherStatus;

use super::{BUFFER, StartError, bind, listen, lock, receive, send};
use crate::members::Members;
use crate::protocol::service::Service;

/// Holds the policy, and answers the distributors' queries over UDP.
pub struct Dispatcher {
    socket: UdpSocket,
    service: Mutex<Service>,
    started: Instant,
}

impl Dispatcher {
    /// Binds the control port of `config.dispatchers[me]`. Needs no runtime and no privilege.
    pub fn bind(config: &Config, key: &Key, me: usize) -> Result<Self, StartError> {
        let node = config.dispatchers.get(me).ok_or(StartError::Members)?;
        let members = Members::new(config).ok_or(StartError::Members)?;
        let receiver = Receiver::new(key, Role::Dispatcher, node.address)?;
        let socket = bind(config.control_address(Role::Dispatcher, node))?;
        let policy = config.dispatch.policy;
        if policy.style() != Style::Central {
            tracing::info!("`{policy}` needs no dispatcher, so this one will not be asked");
        }
        let service = Mutex::new(Service::new(config, members, receiver));
        Ok(Self { socket, service, started: Instant::now() })
    }

    /// Answers until the future is dropped. Fails only if the runtime will not take the socket.
    pub async fn run(&self) -> Result<Infallible, StartError> {
        let (socket, mut buffer) = (listen(&self.socket)?, [0; BUFFER]);
        loop {
            match receive(&socket, &mut buffer).await {
                Ok((length, from)) => {
                    let transmit = |to, datagram: &[u8]| send(&self.socket, to, datagram);
                    let now = self.started.elapsed();
                    lock(&self.service).receive(now, from, &buffer[..length], transmit);
                }
                Err(error) => tracing::debug!("cannot receive a query: {error}"),
            }
        }
    }

    /// The present figures.
    pub fn status(&self) -> DispatcherStatus {
        lock(&self.service).status(self.started.elapsed())
    }
}
