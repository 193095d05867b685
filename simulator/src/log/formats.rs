//! Tells each line's format, and reads those whose fields have fixed places.

use super::Reason;
use super::json::Json;
use super::table::Table;
use super::text::{self, is_digits};

/// What a line says. A field that it lacks is empty.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry<'a> {
    pub format: &'static str,
    pub date: &'a str,
    pub time: &'a str,
    pub method: &'a str,
    pub host: &'a str,
    pub url: &'a str,
    pub query: &'a str,
    /// `None` where the format has no status.
    pub status: Option<&'a str>,
    pub size: &'a str,
}

/// No server writes a line that fits two of these, so the order only saves time.
const FIXED: [fn(&str) -> Option<Entry<'_>>; 5] = [common, haproxy, aws, squid, plain];

/// One file's parser. Formats may change from line to line, as they do in joined files.
#[derive(Default)]
pub(super) struct Parser {
    table: Option<Table>,
    json: Json,
    last_fixed: usize,
}

impl Parser {
    pub fn parse<'a>(&'a mut self, line: &'a str) -> Result<Entry<'a>, Reason> {
        if line.bytes().all(|byte| b" \t,;\"".contains(&byte)) {
            return Err(Reason::Blank);
        }
        if line.starts_with('#') {
            self.table = Table::from_comment(line).or(self.table.take());
            return Err(Reason::Header);
        }
        let fits = self.table.as_mut().is_some_and(|table| table.split(line));
        if !fits {
            // JSON is tried first, since its strings can hold a line in any other format.
            if self.json.read(line) {
                return Ok(self.json.entry());
            }
            for format in (self.last_fixed..FIXED.len()).chain(0..self.last_fixed) {
                if let Some(entry) = FIXED[format](line) {
                    self.last_fixed = format;
                    return Ok(entry);
                }
            }
        }
        if !(fits && self.table.as_ref().is_some_and(Table::holds_data))
            && let Some(table) = Table::from_header(line)
        {
            self.table = Some(table);
            return Err(Reason::Header);
        }
        match &self.table {
            Some(table) if fits => Ok(table.entry()),
            Some(_) => Err(Reason::Fields),
            None => Err(Reason::Unrecognised),
        }
    }
}

/// What is before a line's `[time]`, the time, and what is after it.
fn around_time(line: &str) -> Option<(&str, &str, &str)> {
    // A time is short, which also keeps a line full of brackets from costing its length squared.
    const LONGEST: usize = 48;
    memchr::memchr_iter(b'[', line.as_bytes()).find_map(|open| {
        let (before, rest) = (&line[..open], &line[open + 1..]);
        let close = rest.bytes().take(LONGEST).position(|byte| byte == b']')?;
        let (time, after) = (&rest[..close], &rest[close + 1..]);
        // A process number, or an IPv6 address with its port, is followed by a colon.
        let alone = after.starts_with([' ', '\t']) && time.contains(':') && !time.contains("::");
        alone.then_some((before, time, after))
    })
}

/// Common and combined, with anything before or after, and the EPA form:
/// `[vhost] client ident user [time] "request" status size`.
fn common(line: &str) -> Option<Entry<'_>> {
    let (before, time, after) = around_time(line)?;
    let (_, quoted) = after.split_once('"')?;
    // Old servers do not escape quotes in a request: its end is the quote before a status.
    let mut ends = memchr::memchr_iter(b'"', quoted.as_bytes()).filter(|&at| {
        matches!(quoted.as_bytes()[at + 1..], [b' ' | b'\t', ..]) && {
            let next = quoted[at + 1..].trim_ascii_start().as_bytes();
            let status = next.iter().take_while(|byte| byte.is_ascii_digit()).count();
            (status == 3 || next.starts_with(b"-"))
                && next.get(status.max(1)).is_none_or(u8::is_ascii_whitespace)
        }
    });
    let escaped = |at: &usize| quoted[..*at].bytes().rev().take_while(|b| *b == b'\\').count() % 2;
    let end = ends.clone().find(|at| escaped(at) == 0).or_else(|| ends.next())?;
    let (method, url) = text::request(&quoted[..end]);
    let mut rest = quoted[end + 1..].split_ascii_whitespace();
    let (status, size) = (rest.next(), rest.next().unwrap_or(""));
    let mut prefix = before.split_ascii_whitespace().rev();
    let host = match (prefix.nth(2), prefix.next()) {
        (Some(client), Some(host)) if client != "-" && is_virtual_host(host) => host,
        _ => "",
    };
    let format = if time.len() == "DD:HH:MM:SS".len() { "epa" } else { "common" };
    Some(Entry { format, time, method, host, url, status, size, ..Entry::default() })
}

/// Not a syslog tag, a time stamp or a forwarded-for address, which stand in the same place.
fn is_virtual_host(word: &str) -> bool {
    let (name, port) = word.split_once(':').unwrap_or((word, "80"));
    is_digits(port)
        && name.bytes().any(|byte| byte.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

/// `client [time] frontend backend/server T/T/T/T/T status size … "request"`, bare or from syslog.
fn haproxy(line: &str) -> Option<Entry<'_>> {
    let (_, time, after) = around_time(line)?;
    let mut words = after.split_ascii_whitespace();
    let is_timer = |timer: &str| is_digits(timer.trim_start_matches(['+', '-']));
    words.nth(2).filter(|timers| timers.split('/').filter(|timer| is_timer(timer)).count() == 5)?;
    let (status, size) = (words.next(), words.next()?);
    // Quotes within fields are written as `#22`, and a long line is cut before its last quote.
    let (method, url) = text::request(after.split('"').nth(1)?);
    Some(Entry { format: "haproxy", time, method, url, status, size, ..Entry::default() })
}

/// Application and Classic Load Balancers: `[type] time name client target T T T status
/// target-status received sent "request" …`.
fn aws(line: &str) -> Option<Entry<'_>> {
    let (before, quoted) = line.split_once(" \"")?;
    let mut words = before.split_ascii_whitespace().rev();
    let (size, status, time) = (words.next()?, words.nth(2), words.nth(6)?);
    if !(time.ends_with('Z') && time.contains('T') && is_digits(size)) {
        return None;
    }
    let request = quoted.split_once("\" ").map_or(quoted.trim_end_matches('"'), |parts| parts.0);
    let (method, url) = text::request(request.trim_end().trim_end_matches(" -"));
    Some(Entry { format: "aws", time, method, url, status, size, ..Entry::default() })
}

/// `time elapsed client result/status size method URL user hierarchy/peer type`.
fn squid(line: &str) -> Option<Entry<'_>> {
    let mut rest = line;
    let [time, elapsed, _, result, size, method] = [(); 6].map(|()| {
        let word;
        (word, rest) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
        rest = rest.trim_ascii_start();
        word
    });
    let (_, status) = result.split_once('/').filter(|parts| is_digits(parts.1))?;
    time.parse::<f64>().ok().filter(|_| is_digits(elapsed))?;
    // The URL may hold spaces, and headers in brackets may follow the type.
    let rest = rest.split(" [").next()?;
    let mut tail = rest.rsplitn(4, ' ').skip(1);
    let is_hierarchy = |word: &&str| word.contains('/') && word.starts_with(char::is_uppercase);
    let url = tail.next().filter(is_hierarchy).and_then(|_| tail.nth(1));
    let url = url.or(rest.split_ascii_whitespace().next())?;
    let status = Some(status);
    Some(Entry { format: "squid", time, method, url, status, size, ..Entry::default() })
}

/// `time id size`, parted by blanks or by commas.
fn plain(line: &str) -> Option<Entry<'_>> {
    let is_blank = |c| c == ' ' || c == '\t';
    let time_len = line.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count();
    let (time, rest) = line.trim_end().split_at(time_len);
    let (url, size) = match rest.chars().next()? {
        mark @ (',' | ';') => rest[1..].split_once(mark)?,
        ' ' | '\t' => rest.trim_start().rsplit_once(is_blank)?,
        _ => return None,
    };
    let (url, size) = (url.trim(), size.trim());
    // Only a path may hold spaces: anything else with more fields is some other format.
    let one_field = url.starts_with('/') && !url.contains('\t') || !url.contains(is_blank);
    let fits = !time.is_empty() && one_field && (size == "-" || is_digits(size));
    fits.then_some(Entry { format: "time id size", time, url, size, ..Entry::default() })
}
