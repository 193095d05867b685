//! Numbers as people read and type them.

use std::fmt;
use std::str::FromStr;

/// A count, shown with its thousands marked.
#[derive(Clone, Copy, Debug)]
pub struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.0.to_string();
        (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
        f.pad(&text)
    }
}

/// A text that is not the kind of number wanted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {wanted}")]
pub struct BadNumber {
    text: String,
    wanted: &'static str,
}

/// A number that is not negative, times the factor of the unit that follows it.
fn quantity(text: &str, units: &[(&str, f64)], wanted: &'static str) -> Result<f64, BadNumber> {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = units.iter().find(|unit| unit.0.eq_ignore_ascii_case(&text.trim()[number.len()..]));
    let value = number.trim().replace('_', "").parse::<f64>().ok().zip(unit);
    let value = value.map(|(number, unit)| number * unit.1);
    value
        .filter(|value| value.is_sign_positive() && *value < u64::MAX as f64)
        .ok_or_else(|| BadNumber { text: text.into(), wanted })
}

impl FromStr for Count {
    type Err = BadNumber;

    fn from_str(text: &str) -> Result<Self, BadNumber> {
        let units = [("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9)];
        Ok(Self(quantity(text, &units, "a count such as 5000, 100k or 10M")?.round() as u64))
    }
}

/// A part of a whole, typed as `0.2` or `20%`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(pub f64);

impl FromStr for Share {
    type Err = BadNumber;

    fn from_str(text: &str) -> Result<Self, BadNumber> {
        let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
        let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
        let bad = || BadNumber { text: text.into(), wanted: "a share such as 0.2 or 20%" };
        share.filter(|share| (0.0..=1.0).contains(share)).map(Self).ok_or_else(bad)
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.1}%", self.0 * 100.0))
    }
}

/// A size. `MB` is a power of ten; `MiB` and a bare `M` are powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

const BINARY: [(&str, f64); 4] = [
    ("TiB", (1_u64 << 40) as f64),
    ("GiB", (1 << 30) as f64),
    ("MiB", (1 << 20) as f64),
    ("KiB", 1024.0),
];
const DECIMAL: [(&str, f64); 4] = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)];

impl FromStr for Bytes {
    type Err = BadNumber;

    fn from_str(text: &str) -> Result<Self, BadNumber> {
        let short = |letters| BINARY.map(|(name, factor)| (&name[..letters], factor));
        let units =
            [&[("", 1.0), ("B", 1.0)][..], &BINARY, &DECIMAL, &short(1), &short(2)].concat();
        Ok(Self(quantity(text, &units, "a size such as 4096, 1MB or 32MiB")?.round() as u64))
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.0 as f64;
        let mut units = BINARY.iter().chain(&DECIMAL);
        let exact =
            units.find(|unit| bytes % unit.1 == 0.0 && (1.0..1024.0).contains(&(bytes / unit.1)));
        f.pad(&match (exact, BINARY.iter().find(|unit| bytes >= unit.1)) {
            (Some((name, factor)), _) => format!("{} {name}", bytes / factor),
            (None, Some((name, factor))) => format!("{:.1} {name}", bytes / factor),
            (None, None) => format!("{bytes} B"),
        })
    }
}

/// A time, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seconds(pub f64);

const TIMES: [(&str, f64); 5] =
    [("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9), ("µs", 1e-6)];

impl FromStr for Seconds {
    type Err = BadNumber;

    fn from_str(text: &str) -> Result<Self, BadNumber> {
        if text.trim() == "0" {
            return Ok(Self(0.0));
        }
        quantity(text, &TIMES, "a time such as 145us, 28ms or 1.5s").map(Self)
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, factor) = TIMES.iter().find(|unit| self.0 >= unit.1).unwrap_or(&TIMES[0]);
        let value = self.0 / factor;
        let places = usize::from(value < 99.95) + usize::from(value < 9.995);
        f.pad(&if value == 0.0 { "0".into() } else { format!("{value:.places$} {name}") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_both_families_of_units() {
        let read = |text: &str| text.parse().map(|Bytes(bytes)| bytes).ok();
        assert_eq!(["128MiB", "128m", " 128 Mi "].map(read), [Some(128 << 20); 3]);
        assert_eq!(["1MB", "1000kb", "1_000_000", "1e6"].map(read), [Some(1_000_000); 4]);
        assert_eq!(["", "MB", "-1", "1 MX", "NaN", "inf", "1e30"].map(read), [None; 7]);
    }

    #[test]
    fn numbers_are_shown_short() {
        let sizes = [0, 1_000_000, 32 << 20, 1_234_567].map(|bytes| Bytes(bytes).to_string());
        assert_eq!(sizes, ["0 B", "1 MB", "32 MiB", "1.2 MiB"]);
        let counts = [7, 999, 1000, 1_234_567].map(|count| Count(count).to_string());
        assert_eq!(counts, ["7", "999", "1,000", "1,234,567"]);
        let times = ["145us", "28ms", "0"].map(|text| text.parse::<Seconds>().unwrap().to_string());
        assert_eq!(times, ["145 us", "28.0 ms", "0"]);
        assert!("145".parse::<Seconds>().is_err());
    }
}
