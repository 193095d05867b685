//! The `Range` field.

use std::ops::Range;

use crate::http::fields::{is, list, number};

/// The most ranges in one reply.
const MAX_RANGES: usize = 32;

/// The parts of a file of `size` bytes that a `Range` value asks for: none if it cannot be
/// satisfied. `None` means that the field is ignored, because it is malformed, has too many ranges,
/// or adds up to more than the file.
pub fn parse(value: &[u8], size: u64) -> Option<Vec<Range<u64>>> {
    let (unit, specs) = value.split_at_checked("bytes=".len())?;
    list(specs).next().filter(|_| is(unit, "bytes="))?;
    let mut ranges = Vec::new();
    let mut total = 0u64;
    for (index, spec) in list(specs).enumerate() {
        let dash = spec.iter().position(|&byte| byte == b'-')?;
        let range = match (&spec[..dash], &spec[dash + 1..]) {
            // Satisfiable, yet no `Content-Range` can describe it.
            (b"", suffix) if size == 0 && position(suffix)? > 0 => return None,
            (b"", suffix) => size.saturating_sub(position(suffix)?)..size,
            (first, b"") => position(first)?..size,
            (first, last) => {
                let (first, last) = (position(first)?, position(last)?);
                (first <= last).then_some(first..last.saturating_add(1).min(size))?
            }
        };
        total = total.checked_add(range.end.saturating_sub(range.start))?;
        if index == MAX_RANGES || total > size {
            return None;
        }
        if !range.is_empty() {
            ranges.push(range);
        }
    }
    Some(ranges)
}

/// A number too large to hold is simply past the end.
fn position(digits: &[u8]) -> Option<u64> {
    let valid = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    valid.then(|| number(digits, 10).unwrap_or(u64::MAX))
}
