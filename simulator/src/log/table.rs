//! Logs whose header names the fields: W3C, CSV and TSV.

use std::ops::Range;

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::columns::{self, ROLES, Role};
use super::formats::Entry;
use super::text;

/// The most columns in a header.
const MAX_COLUMNS: usize = 1024;

pub(super) struct Table {
    format: &'static str,
    columns: [Option<usize>; ROLES],
    width: usize,
    row: Row,
}

/// Splits lines, and holds the fields of the last.
struct Row {
    /// `None` parts by tabs if the line has any, and else by blanks.
    csv: Option<Box<csv_core::Reader>>,
    text: Vec<u8>,
    fields: Vec<Range<usize>>,
}

impl Row {
    fn new(delimiter: Option<u8>) -> Self {
        let csv = delimiter.map(|mark| ReaderBuilder::new().delimiter(mark).build().into());
        Self { csv, text: Vec::new(), fields: Vec::new() }
    }

    fn split(&mut self, line: &str) {
        self.fields.clear();
        self.text.clear();
        self.text.extend_from_slice(line.as_bytes());
        let Some(csv) = &mut self.csv else { return self.split_blanks(line) };
        csv.reset();
        // Room to spare, since a reader with none stops before it has seen the end.
        self.text.push(0);
        let (mut input, mut start, mut end) = (line.as_bytes(), 0, 0);
        loop {
            let (result, read, written) = csv.read_field(input, &mut self.text[end..]);
            (input, end) = (&input[read..], end + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => {
                    self.fields.push(std::mem::replace(&mut start, end)..end);
                }
                ReadFieldResult::OutputFull | ReadFieldResult::End => return,
            }
        }
    }

    fn split_blanks(&mut self, line: &str) {
        let mark = if line.contains('\t') { '\t' } else { ' ' };
        let mut start = 0;
        while let Some(rest) = line.get(start..) {
            // A W3C string may be quoted.
            let quoted = rest.strip_prefix('"').filter(|_| mark == ' ');
            let length = quoted.map(|quoted| quoted.find("\" ").or(quoted.rfind('"')));
            if let Some(Some(length)) = length {
                self.fields.push(start + 1..start + 1 + length);
                start += length + 3;
            } else {
                let length = rest.find(mark).unwrap_or(rest.len());
                self.fields.extend((length > 0 || mark == '\t').then_some(start..start + length));
                start += length + 1;
            }
        }
    }

    fn field(&self, column: usize) -> &str {
        let bytes = self.fields.get(column).map_or(&[][..], |range| &self.text[range.clone()]);
        std::str::from_utf8(bytes).unwrap_or("")
    }
}

impl Table {
    /// A W3C `#Fields:` directive, or a header written as a comment.
    pub fn from_comment(line: &str) -> Option<Self> {
        let line = line.trim_start_matches('#').trim_start();
        match line.split_once(':') {
            Some((name, fields)) if name.eq_ignore_ascii_case("fields") => {
                Self::new("w3c", None, &fields.trim().replace('\t', " "))
            }
            // A remark may well mention a URL and a size; a header has mostly such words.
            _ => Self::from_header(line).filter(|table| table.named() * 4 >= table.width * 3),
        }
    }

    pub fn from_header(line: &str) -> Option<Self> {
        let kinds = [("tsv", b'\t'), ("csv", b','), ("csv", b';'), ("csv", b'|')];
        let kinds = kinds.into_iter().filter(|(_, mark)| line.as_bytes().contains(mark));
        let tables = kinds.filter_map(|(format, mark)| Self::new(format, Some(mark), line));
        // A header parted by blanks must be all known names, or any sentence might pass for one.
        let by_blanks = || Self::new("columns", None, line).filter(|t| t.named() == t.width);
        tables.max_by_key(Self::named).or_else(by_blanks)
    }

    fn new(format: &'static str, delimiter: Option<u8>, header: &str) -> Option<Self> {
        let mut row = Row::new(delimiter);
        row.split(header);
        let width = row.fields.len();
        let mut best = [None; ROLES];
        for column in (0..width).take_while(|_| width <= MAX_COLUMNS) {
            let name = row.field(column);
            // `/url` and `/status` are paths, and names of nothing.
            if let Some((role, rank)) = columns::role(name).filter(|_| !name.starts_with('/')) {
                let best = &mut best[role as usize];
                *best = Some(best.map_or((rank, column), |best| (rank, column).min(best)));
            }
        }
        let table = Self { format, columns: best.map(|best| Some(best?.1)), width, row };
        let has = |role: Role| table.columns[role as usize].is_some();
        let has_urls = has(Role::Url) || has(Role::Request) || has(Role::Path);
        (has_urls || has(Role::Id) && has(Role::Size)).then_some(table)
    }

    fn named(&self) -> usize {
        self.columns.iter().flatten().count()
    }

    fn field(&self, role: Role) -> Option<&str> {
        self.columns[role as usize].map(|column| self.row.field(column))
    }

    /// Splits a line, and says whether its fields match the header's.
    pub fn split(&mut self, line: &str) -> bool {
        self.row.split(line);
        let count = self.row.fields.len();
        if count < self.width {
            // Empty fields at the end are often dropped.
            self.columns.iter().flatten().all(|column| *column < count)
        } else {
            // An unquoted delimiter shifts every later field, which is harmless only past the last
            // one that is read.
            let read = self.columns.iter().flatten().max();
            let is_number = |role| self.field(role).is_none_or(|text| text::size(text).is_ok());
            let unshifted = read.is_some_and(|read| read + 1 < self.width)
                && is_number(Role::Status)
                && is_number(Role::Size);
            unshifted || (self.width..count).all(|column| self.row.field(column).trim().is_empty())
        }
    }

    /// Whether the line last split is surely no header.
    pub fn holds_data(&self) -> bool {
        let starts =
            |role, with: fn(char) -> bool| self.field(role).is_some_and(|f| f.starts_with(with));
        [Role::Size, Role::Status, Role::Time]
            .into_iter()
            .any(|r| starts(r, |c| c.is_ascii_digit()))
            || [Role::Url, Role::Path].into_iter().any(|role| starts(role, |c| c == '/'))
    }

    /// What the line last split says.
    pub fn entry(&self) -> Entry<'_> {
        columns::entry(self.format, self.field(Role::Client).is_some(), |role| self.field(role))
    }
}
