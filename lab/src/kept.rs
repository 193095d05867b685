//! A lab that stays after the command that made it.
//!
//! A process in the background owns it, like any other lab, and a symbolic link in `/run` leads
//! from the lab's name to its folder.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, kill};

use crate::cleanup::{self, NAMESPACES};
use crate::error::Doing;
use crate::id::LabId;
use crate::network::check_privileges;
use crate::{Error, Host, Network, Result, wait_until};

/// A lab that another process keeps.
#[derive(Debug)]
pub struct Kept {
    id: LabId,
    link: PathBuf,
    folder: PathBuf,
}

fn link(name: &str) -> Result<PathBuf> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !plain || !(1..=64).contains(&name.len()) {
        return Err(Error::Failed(format!("{name:?} is not 1 to 64 letters, digits, - and _")));
    }
    Ok(format!("/run/handoff-lab.{name}").into())
}

impl Kept {
    /// Lets other processes find `network` by `name`, for as long as this one lives.
    pub fn publish(network: &Network, name: &str) -> Result<()> {
        // This clears the link of an owner that has died.
        Self::find(name)?;
        match symlink(network.folder(), link(name)?) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Failed(format!(
                "the lab {name:?} is up already; take it down first, or choose another --name"
            ))),
            result => result.doing("record the lab in /run"),
        }
    }

    /// The lab called `name`, if it is up. What a killed one left is cleared.
    pub fn find(name: &str) -> Result<Option<Self>> {
        check_privileges()?;
        let link = link(name)?;
        let Ok(folder) = fs::read_link(&link) else { return Ok(None) };
        let id = folder.file_name().and_then(|name| LabId::of(name.to_str()?));
        match id.filter(|id| id.owner().is_some()) {
            Some(id) => Ok(Some(Self { id, link, folder })),
            None => forget(&link).map(|()| None),
        }
    }

    /// The folder with the lab's configuration, site and logs.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// One of the lab's hosts.
    pub fn host(&self, name: &str) -> Result<Host> {
        let prefix = self.id.namespace("");
        let entries = fs::read_dir(NAMESPACES).doing("list the namespaces")?.flatten();
        let mut hosts: Vec<String> = entries
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_prefix(&prefix)?.into()))
            .collect();
        if !hosts.iter().any(|host| host == name) {
            hosts.sort();
            let hosts = hosts.join(", ");
            return Err(Error::Failed(format!("the lab has no host {name:?}; it has {hosts}")));
        }
        let (namespace, folder) = (self.id.namespace(name), self.folder.clone());
        Ok(Host { name: name.into(), namespace, folder })
    }

    /// Ends the owner, and with it the lab.
    pub fn remove(self) -> Result<()> {
        if let Some(owner) = self.id.owner() {
            kill(owner, Signal::SIGTERM).doing("stop the lab's owner")?;
        }
        wait_until("the lab's owner to end", || self.id.owner().is_none())?;
        forget(&self.link)
    }
}

fn forget(link: &Path) -> Result<()> {
    cleanup::sweep();
    match fs::remove_file(link) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.doing(format_args!("remove {}", link.display())),
    }
}
