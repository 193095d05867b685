//! Programs: finding them, running them to their end, and keeping them running.

use std::ffi::OsStr;
use std::fs::{self, OpenOptions};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{env, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill, killpg};
use nix::time::clock_getcpuclockid;
use nix::unistd::{Pid, getpgid};

use crate::error::Doing;
use crate::{Error, Result, cleanup, wait_for};

/// Lines of a program's output that a failure shows.
const TAIL: usize = 40;

/// Finds a program, also in the system's folders, which many a `PATH` lacks.
pub(crate) fn program(name: impl AsRef<OsStr>) -> Result<PathBuf> {
    let name = Path::new(&name);
    if name.components().count() > 1 {
        return Ok(name.into());
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let system = ["/usr/local/sbin", "/usr/sbin", "/sbin", "/usr/bin"].map(PathBuf::from);
    let mut places = env::split_paths(&path).chain(system).map(|folder| folder.join(name));
    places.find(|place| place.is_file()).ok_or_else(|| Error::Missing(name.display().to_string()))
}

/// Lets this process open as many files as it may, and says how many that is.
pub(crate) fn allow_all_descriptors() -> Result<u64> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).doing("read the limit on open files")?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most).doing("raise the limit on open files")?;
    Ok(most)
}

/// Runs `ip` once for all the lines of `script`.
pub(crate) fn ip(options: &[&str], script: &str) -> Result<()> {
    let mut command = Command::new(program("ip")?);
    // In a group of its own, a second Ctrl-C cannot cut a clean-up short.
    command.args(options).args(["-batch", "-"]).process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = command.spawn().doing("run ip")?;
    if let Some(mut input) = child.stdin.take() {
        // If `ip` stops reading, its status and message say why.
        let _ = writeln!(input, "{script}");
    }
    let name = format!("`ip {}`", script.trim().replace('\n', "; "));
    succeeded(name, child.wait_with_output().doing("run ip")?).map(drop)
}

/// The standard output of a program that must have succeeded.
pub(crate) fn succeeded(program: String, output: Output) -> Result<Vec<u8>> {
    if output.status.success() {
        return Ok(output.stdout);
    }
    let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
    let said = tail(&String::from_utf8_lossy(said));
    Err(Error::Ended { program, status: output.status, output: said })
}

fn tail(text: &str) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(TAIL)..].join("\n")
}

/// A program that runs in the background, writing to a log.
///
/// Dropping it kills the program and its children. If a test is failing, the log is shown.
#[derive(Debug)]
pub struct Process {
    name: String,
    pid: Pid,
    child: Mutex<Child>,
    log: PathBuf,
    /// Where this run starts in a log that earlier runs have written to.
    log_start: usize,
}

impl Process {
    pub(crate) fn spawn(name: String, command: &mut Command, log: PathBuf) -> Result<Self> {
        let _hold = cleanup::hold();
        let (child, log_start) = (|| {
            let mut file = OpenOptions::new().create(true).append(true).open(&log)?;
            let start = file.seek(SeekFrom::End(0))? as usize;
            command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
            std::io::Result::Ok((command.spawn()?, start))
        })()
        .doing(format_args!("start {name}"))?;
        let pid = Pid::from_raw(child.id() as i32);
        Ok(Self { name, pid, child: Mutex::new(child), log, log_start })
    }

    /// The process id.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// All that the program has written.
    pub fn log(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(log.get(self.log_start..).unwrap_or_default()).into()
    }

    /// How many files and sockets the program has open.
    pub fn descriptors(&self) -> Result<usize> {
        self.check()?;
        let open = fs::read_dir(format!("/proc/{}/fd", self.pid));
        Ok(open.doing(format_args!("list the descriptors of {}", self.name))?.count())
    }

    /// How long the program and its living children have run on a processor.
    pub fn processor_time(&self) -> Result<Duration> {
        self.check()?;
        let all = fs::read_dir("/proc").doing("list the processes")?.flatten();
        let all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let own = all.map(Pid::from_raw).filter(|pid| getpgid(Some(*pid)) == Ok(self.pid));
        Ok(own.flat_map(|pid| clock_getcpuclockid(pid)?.now()).map(Duration::from).sum())
    }

    /// A figure of the program's memory in bytes, by the kernel's name for it, such as `VmRSS`.
    pub fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid));
        let status = status.doing(format_args!("read the memory of {}", self.name))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let size = line.and_then(|line| line.strip_suffix("kB")?.trim().parse::<u64>().ok());
        Ok(size.ok_or_else(|| Error::Failed(format!("the kernel reports no {field}")))? << 10)
    }

    fn ended(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner).try_wait().ok().flatten()
    }

    /// Fails, with the end of the log, if the program is no longer running.
    pub fn check(&self) -> Result<()> {
        self.ended().map_or(Ok(()), |status| {
            Err(Error::Ended { program: self.name.clone(), status, output: tail(&self.log()) })
        })
    }

    /// Sends the program a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.check()?;
        kill(self.pid, signal).doing(format_args!("signal {}", self.name))
    }

    /// Waits for the program to end.
    pub fn wait(&self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || self.ended().ok_or_else(|| tail(&self.log())))
    }

    /// Sends SIGTERM and waits for the program to end.
    pub fn stop(&self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Kills the program and its children, as a crash would.
    pub fn kill(&self) {
        let mut child = self.child.lock().unwrap_or_else(PoisonError::into_inner);
        // Once the child is reaped, its id may be another's.
        if matches!(child.try_wait(), Ok(None)) {
            let _ = killpg(self.pid, Signal::SIGKILL);
            let _ = child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            let state = self.ended().map_or("running".into(), |status| status.to_string());
            eprintln!("---- {} ({state})\n{}", self.name, tail(&self.log()));
        }
        self.kill();
    }
}
