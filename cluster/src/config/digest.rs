//! Digests of a file's sections, by which nodes find out where their files differ.

use std::collections::BTreeMap;

/// A digest for each section. Comments, spacing and the order of keys do not count.
pub type Digests = BTreeMap<String, String>;

pub(super) fn of(text: &str) -> Digests {
    let sections: BTreeMap<String, serde_json::Value> = toml::from_str(text).unwrap_or_default();
    let digest = |(name, mut value): (String, serde_json::Value)| {
        value.sort_all_objects();
        (name, hex::encode(&blake3::hash(value.to_string().as_bytes()).as_bytes()[..8]))
    };
    sections.into_iter().map(digest).collect()
}
