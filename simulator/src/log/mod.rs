//! Reads access logs as people have them, in one pass, and accounts for every line.

mod account;
mod clock;
mod columns;
mod formats;
mod json;
mod lines;
mod table;
mod text;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub(crate) use account::printable;
pub use account::{Account, Example, LeftOut, Reason};

use crate::trace::{Builder, Trace};
use clock::Clock;
use formats::{Entry, Parser};
use lines::{LineError, Lines};

/// Which lines count, and what tells one object from another.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The methods that count; if empty, all. A line with no method always counts.
    pub methods: Vec<String>,
    /// The statuses that count; if empty, all. A line with no status always counts.
    pub statuses: Vec<u16>,
    /// A URL that contains one of these is left out.
    pub exclude: Vec<String>,
    /// Whether one path on two hosts is one object.
    pub ignore_host: bool,
    /// Whether one path with two queries is one object.
    pub ignore_query: bool,
    /// Whether requests stay in the order of the lines, and are not sorted by time.
    pub keep_order: bool,
}

impl Default for Options {
    /// Successful GETs, by host, path and query, in order of time.
    fn default() -> Self {
        Self {
            methods: vec!["GET".into()],
            statuses: vec![200],
            exclude: Vec::new(),
            ignore_host: false,
            ignore_query: false,
            keep_order: false,
        }
    }
}

/// Why a log could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It cannot be opened or decompressed, or is no text.
    #[error("cannot read {file}{}: {cause}", after(*lines))]
    Read {
        /// Its name.
        file: String,
        /// The lines read before.
        lines: u64,
        /// What went wrong.
        cause: io::Error,
    },
    /// A line is too long to be a log's.
    #[error("{file}: line {line} is longer than 1 MiB; a log has one request on each line")]
    LongLine {
        /// The file's name.
        file: String,
        /// The line's number.
        line: u64,
    },
    /// No line of it counts.
    #[error("{file} has no usable request: {}", account.why_unusable())]
    NothingUsable {
        /// Its name.
        file: String,
        /// What became of its lines.
        account: Box<Account>,
    },
    /// The requests of a long log wait in a temporary file.
    #[error("cannot keep the requests in {place}: {0}; TMPDIR chooses another place", place = std::env::temp_dir().display())]
    Spool(io::Error),
}

fn after(lines: u64) -> String {
    if lines == 0 { String::new() } else { format!(" after line {lines}") }
}

/// Reads these files as one log. `-` is standard input.
///
/// # Errors
///
/// Fails at the first file that cannot be read or has nothing usable.
pub fn read(paths: &[PathBuf], options: &Options) -> Result<(Trace, Account), Error> {
    let mut reader = Reader::new(options);
    for path in paths {
        if path == Path::new("-") {
            reader.add("standard input", io::stdin().lock())?;
        } else {
            let file = path.display().to_string();
            match File::open(path) {
                Ok(source) => reader.add(&file, source)?,
                Err(cause) => return Err(Error::Read { file, lines: 0, cause }),
            }
        }
    }
    reader.finish()
}

/// Gathers logs from any source into one trace.
pub struct Reader<'a> {
    options: &'a Options,
    trace: Builder,
    account: Account,
    /// The time of the last request, which stands for one that is missing.
    time: f64,
    name: String,
}

impl<'a> Reader<'a> {
    /// A reader that has read nothing.
    pub fn new(options: &'a Options) -> Self {
        let (trace, account) = Default::default();
        Self { options, trace, account, time: 0.0, name: String::new() }
    }

    /// Reads one log, called `file` in messages.
    ///
    /// # Errors
    ///
    /// Fails if it cannot be read, has a line over 1 MiB, or has nothing usable.
    pub fn add(&mut self, file: &str, source: impl Read) -> Result<(), Error> {
        let failed = |lines, cause| Error::Read { file: file.into(), lines, cause };
        let mut lines = Lines::open(source).map_err(|cause| failed(0, cause))?;
        let (mut parser, mut clock, mut account) = <(Parser, Clock, Account)>::default();
        loop {
            let line = match lines.next() {
                Ok(Some(line)) => line,
                Ok(None) => break,
                Err(LineError::Read(cause)) => return Err(failed(account.lines, cause)),
                Err(LineError::TooLong) => {
                    return Err(Error::LongLine { file: file.into(), line: account.lines + 1 });
                }
            };
            account.lines += 1;
            match parser.parse(line).and_then(|entry| self.select(entry)) {
                Ok((entry, size)) => {
                    self.take(&entry, size, &mut clock, &mut account).map_err(Error::Spool)?;
                }
                Err(reason) => account.leave_out(reason, file, line),
            }
        }
        if account.used == 0 {
            return Err(Error::NothingUsable { file: file.into(), account: account.into() });
        }
        self.account.absorb(account);
        Ok(())
    }

    /// The trace, and what became of the lines.
    ///
    /// # Errors
    ///
    /// Fails if the temporary file does.
    pub fn finish(mut self) -> Result<(Trace, Account), Error> {
        self.account.assumed_size = (!self.trace.has_sizes()).then_some(crate::trace::ASSUMED_SIZE);
        Ok((self.trace.finish().map_err(Error::Spool)?, self.account))
    }

    /// The entry and its size, if it counts.
    fn select<'e>(&self, entry: Entry<'e>) -> Result<(Entry<'e>, Option<u64>), Reason> {
        let Options { methods, statuses, exclude, .. } = self.options;
        let is_method = |method: &String| method.eq_ignore_ascii_case(entry.method);
        if entry.url.is_empty() {
            return Err(Reason::NoUrl);
        }
        if !(entry.method.is_empty() || methods.is_empty() || methods.iter().any(is_method)) {
            return Err(Reason::Method);
        }
        if let Some(status) = entry.status.filter(|_| !statuses.is_empty())
            && !text::status(status).is_some_and(|status| statuses.contains(&status))
        {
            return Err(Reason::Status);
        }
        if !exclude.is_empty() {
            let mark = if entry.query.is_empty() { "" } else { "?" };
            let url = [entry.host, entry.url, mark, entry.query].concat();
            if exclude.iter().any(|text| url.contains(text)) {
                return Err(Reason::Excluded);
            }
        }
        Ok((entry, text::size(entry.size)?))
    }

    fn take(
        &mut self,
        entry: &Entry,
        size: Option<u64>,
        clock: &mut Clock,
        account: &mut Account,
    ) -> io::Result<()> {
        account.use_line(entry.format);
        account.without_size += u64::from(size.is_none());
        if !self.options.keep_order {
            let earlier = self.time;
            match clock.read(entry.date, entry.time) {
                Some(time) => self.time = time,
                None => account.without_time += 1,
            }
            account.out_of_order += u64::from(self.time < earlier);
        }
        let (host, path) = text::split_url(entry.url).unwrap_or((entry.host, entry.url));
        let name = &mut self.name;
        name.clear();
        if !self.options.ignore_host {
            name.push_str(host.strip_suffix(":80").or(host.strip_suffix(":443")).unwrap_or(host));
            name.make_ascii_lowercase();
        }
        let host_len = name.len();
        if path.is_empty() || path.starts_with('?') {
            name.push('/');
        }
        if self.options.ignore_query {
            name.extend(path.split('?').next());
        } else if entry.query.is_empty() || path.contains('?') {
            name.push_str(path);
        } else {
            name.extend([path, "?", entry.query.trim_start_matches('?')]);
        }
        let object = self.trace.object(name, host_len)?;
        self.trace.request(self.time, object, size)
    }
}
