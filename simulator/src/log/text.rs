//! The fields that all formats share.

use super::Reason;
use crate::trace::MAX_SIZE;

/// The text, or nothing if it is one of the marks for a missing value.
pub(super) fn given(text: &str) -> &str {
    let text = text.trim();
    if matches!(text, "-" | "null" | "NULL" | "\\N" | "NA" | "N/A" | "NaN") { "" } else { text }
}

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A whole number as a program or a spreadsheet writes it: `1234`, `1234.0`, `1,234` or `1e+05`.
fn whole(text: &str) -> Option<u64> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    if text.contains(['e', 'E']) {
        let number = text.parse::<f64>().ok()?;
        return (number >= 0.0 && number.fract() == 0.0).then_some(number as u64);
    }
    // `1.000` is a thousand in much of the world, so it is read as neither that nor one.
    let text = [".0", ".00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    let mut groups = text.split([',', ' ', '\'', '\u{202f}']);
    let first: u64 = groups.next()?.parse().ok()?;
    groups.try_fold(first, |number, group| {
        let digits = Some(group).filter(|group| group.len() == 3 && is_digits(group))?;
        number.checked_mul(1000)?.checked_add(digits.parse().ok()?)
    })
}

pub(super) fn size(text: &str) -> Result<Option<u64>, Reason> {
    match given(text) {
        "" => Ok(None),
        text => whole(text).filter(|size| *size <= MAX_SIZE).map(Some).ok_or(Reason::Size),
    }
}

/// The code in `200` or `200 OK`.
pub(super) fn status(text: &str) -> Option<u16> {
    whole(text.split_ascii_whitespace().next()?)?.try_into().ok()
}

/// The method and URL of a request line, which may lack its protocol and have spaces in its URL.
/// Both are empty if it is no request line.
pub(super) fn request(line: &str) -> (&str, &str) {
    let is_method = |word: &str| word.bytes().all(|b| b.is_ascii_alphabetic() || b == b'-');
    let Some((method, rest)) = line.trim().split_once(' ').filter(|parts| is_method(parts.0))
    else {
        return ("", "");
    };
    let (url, last) = rest.rsplit_once(' ').unwrap_or(("", rest));
    let is_protocol = last.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("HTTP/"));
    (method, given(if is_protocol { url } else { rest }))
}

/// The host of an absolute URL, and what follows it.
pub(super) fn split_url(url: &str) -> Option<(&str, &str)> {
    let scheme = url.bytes().take_while(u8::is_ascii_alphabetic).count();
    let rest = url[scheme..].strip_prefix("://")?;
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some((authority.rsplit('@').next()?, path))
}
