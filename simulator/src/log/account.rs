//! What became of a log's lines.

use std::fmt::{self, Write};

use serde::Serialize;

use crate::units::{Bytes, Count};

/// The most characters kept of an example.
const EXAMPLE_CHARS: usize = 200;

/// Why a line does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// It is empty.
    Blank,
    /// It is a header, a directive or a comment.
    Header,
    /// It is in no format that is known.
    Unrecognised,
    /// It has more or fewer fields than its header.
    Fields,
    /// It names no URL, as when a client sent nothing.
    NoUrl,
    /// Its method is not among those asked for.
    Method,
    /// Its status is not among those asked for.
    Status,
    /// Its URL contains an excluded text.
    Excluded,
    /// Its size is not a whole number of bytes up to 1 TiB.
    Size,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Blank => "blank",
            Self::Header => "a header or comment",
            Self::Unrecognised => "in no known format",
            Self::Fields => "not the header's number of fields",
            Self::NoUrl => "no URL",
            Self::Method => "another method (see --method)",
            Self::Status => "another status (see --status)",
            Self::Excluded => "excluded URL",
            Self::Size => "size is not a whole number of bytes up to 1 TiB",
        })
    }
}

/// A line, safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Example {
    /// Its file.
    pub file: String,
    /// Its number, from 1.
    pub line: u64,
    /// Its beginning, with control characters escaped.
    pub text: String,
}

/// The lines left out for one reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LeftOut {
    /// Why.
    pub reason: Reason,
    /// How many.
    pub lines: u64,
    /// The first of them.
    pub example: Example,
}

/// Every line is either used or left out for one reason.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Account {
    /// The formats of the lines used.
    pub formats: Vec<&'static str>,
    /// All lines.
    pub lines: u64,
    /// Those that became requests.
    pub used: u64,
    /// The others.
    pub left_out: Vec<LeftOut>,
    /// Lines used that gave no size, and took the largest logged for their URL.
    pub without_size: u64,
    /// Lines used that gave no readable time, and stayed behind the line before.
    pub without_time: u64,
    /// Lines used whose time is before that of the line before.
    pub out_of_order: u64,
    /// The size given to every object, if no line had one.
    pub assumed_size: Option<u64>,
}

/// The beginning of `text`, with nothing in it that a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::new();
    for (count, character) in text.chars().enumerate() {
        match character {
            _ if count == EXAMPLE_CHARS => return safe + "...",
            _ if character.is_control() => safe.extend(character.escape_default()),
            _ => safe.push(character),
        }
    }
    safe
}

impl Account {
    pub(super) fn use_line(&mut self, format: &'static str) {
        self.used += 1;
        self.note_format(format);
    }

    fn note_format(&mut self, format: &'static str) {
        if !self.formats.contains(&format) {
            self.formats.push(format);
        }
    }

    /// Leaves out the line last counted.
    pub(super) fn leave_out(&mut self, reason: Reason, file: &str, text: &str) {
        let line = self.lines;
        self.tally(reason, 1, || Example { file: printable(file), line, text: printable(text) });
    }

    fn tally(&mut self, reason: Reason, lines: u64, example: impl FnOnce() -> Example) {
        match self.left_out.iter_mut().find(|known| known.reason == reason) {
            Some(known) => known.lines += lines,
            None => self.left_out.push(LeftOut { reason, lines, example: example() }),
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.lines += other.lines;
        self.used += other.used;
        self.without_size += other.without_size;
        self.without_time += other.without_time;
        self.out_of_order += other.out_of_order;
        other.formats.into_iter().for_each(|format| self.note_format(format));
        for LeftOut { reason, lines, example } in other.left_out {
            self.tally(reason, lines, || example);
        }
        self.left_out.sort_by_key(|left_out| std::cmp::Reverse(left_out.lines));
    }

    pub(super) fn why_unusable(&self) -> String {
        if self.left_out.iter().all(|left_out| left_out.reason == Reason::Blank) {
            return "it is empty".into();
        }
        let mut why = String::from("every line was left out");
        for left_out in &self.left_out {
            let _ = write!(why, "\n  {left_out}");
        }
        if self.left_out.iter().any(|left_out| left_out.reason == Reason::Unrecognised) {
            why += "\nThe formats are Common and combined, JSON with an object on each line, \
                    HAProxy, W3C with its #Fields line, AWS load balancers, Squid, \
                    `time id size`, and CSV or TSV whose header names a url, uri, path or \
                    request column.";
        }
        why
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Example { file, line, text } = &self.example;
        write!(f, "{}: {}, such as {file} line {line}", Count(self.lines), self.reason)?;
        if text.is_empty() { Ok(()) } else { write!(f, ": {text}") }
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (used, lines) = (Count(self.used), Count(self.lines));
        let (formats, left_out) = (self.formats.join(", "), Count(self.lines - self.used));
        write!(f, "Used {used} of {lines} lines ({formats}); left out {left_out}.")?;
        self.left_out.iter().try_for_each(|left_out| write!(f, "\n  {left_out}"))?;
        let without_size = match self.assumed_size {
            Some(size) => format!("No line has a size, so every object counts as {}", Bytes(size)),
            None => "Lines with no size, given the largest logged for their URL".into(),
        };
        let notes = [
            (self.without_size, &*without_size),
            (self.without_time, "Lines with no readable time, kept behind the line before"),
            (self.out_of_order, "Lines earlier than the line before, sorted by time"),
        ];
        let mut notes = notes.into_iter().filter(|note| note.0 > 0);
        notes.try_for_each(|(lines, note)| write!(f, "\n{note}: {}.", Count(lines)))
    }
}
