//! `store`: the object store.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use handoff_cluster::config::Role;
use handoff_cluster::daemon::Setup;
use handoff_user::host;

use crate::config::ConfigFile;

#[derive(clap::Args)]
pub struct Store {
    #[command(flatten)]
    config: ConfigFile,
    /// This host's [[backend]] entry [default: the one with a local address]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Where memcached clients connect [default: `listen` in [store], or 127.0.0.1:11211]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
}

impl Store {
    pub fn run(self) -> Result<()> {
        let (name, local) = (self.node.as_deref(), host::local_addresses());
        let setup = Setup::load(&self.config.path, Role::Distributor, name, &local)?;
        host::trim_heap_beyond(setup.config.store.size)?;
        let listen = self.listen.unwrap_or(setup.config.store.listen);
        handoff_cache::store::run(&setup, listen)
            .with_context(|| format!("store {}", setup.node.name))
    }
}
