//! Removing a lab, however its owner ends.
//!
//! | the owner | the lab is removed by |
//! |---|---|
//! | drops it | [`Lease`]'s `Drop` |
//! | gets SIGINT or SIGTERM | a thread, before the process exits |
//! | is killed | a watcher process, which sees its pipe close |
//! | is killed with its watcher | [`sweep`], when the next lab is made |

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, io, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use tokio::signal::unix::{SignalKind, signal};

use crate::error::Doing;
use crate::id::LabId;
use crate::process::{ip, program};
use crate::{Result, wait_until};

/// Where iproute2 keeps named namespaces.
pub(crate) const NAMESPACES: &str = "/var/run/netns";

/// Its arguments are `ip`, the start of the namespaces' paths, and the lab's folder.
const WATCHER: &str = r#"
read -r _
for path in "$2"*; do
    kill -KILL $("$1" netns pids "${path##*/}")
    "$1" netns delete "${path##*/}"
done
rm -rf "$3"
"#;

/// This process's labs with their watchers, or `None` until signals are caught.
type Labs = Option<BTreeMap<LabId, Child>>;

/// Whoever adds to a lab holds this, so that nothing is added behind a signal's clean-up.
pub(crate) fn hold() -> MutexGuard<'static, Labs> {
    static LABS: Mutex<Labs> = Mutex::new(None);
    LABS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A name and a folder. All that bears the name goes when this does.
#[derive(Debug)]
pub(crate) struct Lease {
    pub(crate) id: LabId,
    pub(crate) folder: PathBuf,
}

impl Lease {
    pub(crate) fn new() -> Result<Self> {
        sweep();
        let id = LabId::new()?;
        let folder = folder(id);
        let mut watcher = Command::new("/bin/sh");
        watcher.args(["-c", WATCHER, "lab-watcher"]).arg(program("ip")?);
        watcher.arg(Path::new(NAMESPACES).join(id.namespace(""))).arg(&folder).process_group(0);
        watcher.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());

        let mut labs = hold();
        if labs.is_none() {
            catch_signals().doing("catch signals")?;
        }
        let labs = labs.get_or_insert_default();
        let making = DirBuilder::new().mode(0o755).create(&folder);
        making.doing(format_args!("make the folder {}", folder.display()))?;
        let watcher = watcher.spawn().inspect_err(|_| drop(fs::remove_dir(&folder)));
        labs.insert(id, watcher.doing("run /bin/sh")?);
        Ok(Self { id, folder })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut labs = hold();
        if let Some(watcher) = labs.as_mut().and_then(|labs| labs.remove(&self.id)) {
            release(self.id, watcher);
        }
    }
}

fn folder(id: LabId) -> PathBuf {
    let temporary = std::path::absolute(env::temp_dir()).unwrap_or_else(|_| "/tmp".into());
    temporary.join(id.to_string())
}

fn catch_signals() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate) = {
        let _context = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let wait = move || {
        let caught = runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => Signal::SIGINT,
                _ = terminate.recv() => Signal::SIGTERM,
            }
        });
        let mut labs = hold();
        labs.take().into_iter().flatten().for_each(|(id, watcher)| release(id, watcher));
        process::exit(128 + caught as i32)
    };
    thread::Builder::new().name("lab-signals".into()).spawn(wait).map(drop)
}

fn release(id: LabId, mut watcher: Child) {
    match remove(id) {
        Ok(()) => drop(watcher.kill()),
        Err(error) => tracing::warn!("cannot remove all of {id}: {error}"),
    }
    // This closes the pipe, so a watcher that still lives has a try of its own.
    let _ = watcher.wait();
}

/// Removes every lab whose owner is dead.
pub(crate) fn sweep() {
    let names = names_in(NAMESPACES).chain(names_in(env::temp_dir()));
    let labs: BTreeSet<LabId> = names.filter_map(|name| LabId::of(&name)).collect();
    for id in labs.into_iter().filter(|id| id.owner().is_none()) {
        // Another process may be sweeping too.
        if let Err(error) = remove(id) {
            tracing::debug!("cannot remove all of {id}: {error}");
        }
    }
}

fn names_in(folder: impl AsRef<Path>) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

fn remove(id: LabId) -> Result<()> {
    let names: Vec<String> =
        names_in(NAMESPACES).filter(|name| LabId::of(name) == Some(id)).collect();
    // While a namespace is open, no new one can get its inode number.
    let open = |name: &String| File::open(Path::new(NAMESPACES).join(name)).ok();
    let namespaces: Vec<File> = names.iter().filter_map(open).collect();
    let deletions: String = names.iter().map(|name| format!("netns delete {name}\n")).collect();
    empty(&namespaces)?;
    let deleted = ip(&["-force"], &deletions);
    // A process that was on its way in has either arrived by now or found the name gone.
    empty(&namespaces)?;
    let folder = folder(id);
    if fs::symlink_metadata(&folder).is_ok_and(|folder| folder.uid() == geteuid().as_raw()) {
        fs::remove_dir_all(&folder).doing(format_args!("remove {}", folder.display()))?;
    }
    deleted
}

/// Kills the processes in these namespaces, and waits until they are gone.
fn empty(namespaces: &[File]) -> Result<()> {
    let identity = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|m| (m.dev(), m.ino()));
    let ours: Vec<_> = namespaces.iter().filter_map(|file| identity(file.metadata())).collect();
    let is_inside = |pid: &Pid| {
        let namespace = identity(fs::metadata(format!("/proc/{pid}/ns/net")));
        *pid != Pid::this() && namespace.is_some_and(|namespace| ours.contains(&namespace))
    };
    wait_until("the lab's processes to end", || {
        let pids = names_in("/proc").filter_map(|name| name.parse().ok().map(Pid::from_raw));
        pids.filter(is_inside).filter(|pid| kill(*pid, Signal::SIGKILL).is_ok()).count() == 0
    })
}
