//! Stores on a cluster's back-ends, and a plain client for them.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use crate::error::Doing;
use crate::{Cluster, Error, Host, Process, Result};

impl Cluster {
    /// Starts the store of a back-end, and waits until it answers.
    pub fn start_store(&self, node: &str) -> Result<Process> {
        let (host, address) = (self.host(node)?, self.config.store.listen);
        let store = host.spawn(
            "store",
            host.command(&self.binary)?.args(["store", "-c"]).arg(&self.config_file),
        )?;
        host.wait_for_server(&store, address)?;
        StoreClient::new(host, address)?.say("version").map(|_| store)
    }
}

/// A connection that speaks the memcached text protocol, for values that are text.
#[derive(Debug)]
pub struct StoreClient(BufReader<TcpStream>);

impl StoreClient {
    /// Connects from `host`.
    pub fn new(host: &Host, address: SocketAddr) -> Result<Self> {
        host.connect(address).map(|stream| Self(BufReader::new(stream)))
    }

    /// Sends `command` and a line end, and gives the reply without its last line end.
    pub fn say(&mut self, command: &str) -> Result<String> {
        self.0
            .get_mut()
            .write_all(format!("{command}\r\n").as_bytes())
            .doing("write to a store")?;
        let mut reply = String::new();
        loop {
            let start = reply.len();
            if self.0.read_line(&mut reply).doing("read from a store")? == 0 {
                return Err(Error::Failed(format!("the store closed the connection: {reply}")));
            }
            let is_list = reply.starts_with("VALUE ") || reply.starts_with("STAT ");
            if !is_list || &reply[start..] == "END\r\n" {
                return Ok(reply.trim_end().into());
            }
        }
    }

    /// Stores a value that never expires, and gives the reply.
    pub fn set(&mut self, key: &str, value: &str) -> Result<String> {
        self.say(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    /// A value of one line.
    pub fn get(&mut self, key: &str) -> Result<Option<String>> {
        Ok(self.say(&format!("get {key}"))?.lines().nth(1).map(Into::into))
    }

    /// One number from `stats`.
    pub fn stat(&mut self, name: &str) -> Result<u64> {
        let (stats, start) = (self.say("stats")?, format!("STAT {name} "));
        let value = stats.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok());
        value.ok_or_else(|| Error::Failed(format!("the store has no figure {name:?}")))
    }
}
