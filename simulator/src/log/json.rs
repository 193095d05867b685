//! Logs with a JSON object on each line: nginx, Caddy, Traefik and their like.

use std::net::IpAddr;

use hashbrown::HashMap;
use serde_json::{Map, Value};

use super::columns::{self, ROLES, Role};
use super::formats::Entry;

/// The objects whose keys are read as well. Others, such as headers, hold misleading names.
const NESTS: [&str; 7] = ["request", "response", "http", "httpRequest", "url", "req", "res"];
/// The most keys whose meaning is remembered, and the longest that can have one.
const MAX_KEYS: usize = 1024;
const MAX_KEY_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Json {
    /// By role, the best-ranked value of the last line.
    values: [Option<(usize, String)>; ROLES],
    roles: HashMap<String, Option<(Role, usize)>>,
}

impl Json {
    /// Takes in a line, and says whether it is a JSON object. It may be an item of an array, or
    /// follow a syslog prefix.
    pub fn read(&mut self, line: &str) -> bool {
        let line = line.trim_end_matches([',', ']', '\t']);
        let Some(start) = line.strip_suffix('}').and_then(|line| line.find('{')) else {
            return false;
        };
        if line[..start].contains('"') {
            return false;
        }
        let Ok(object) = serde_json::from_str(&line[start..]) else { return false };
        self.values = Default::default();
        self.gather("", object);
        // Caddy's console form has its time before the object.
        let prefix = line[..start].split('\t').next().filter(|prefix| !prefix.is_empty());
        let time = &mut self.values[Role::Time as usize];
        *time = time.take().or(prefix.map(|prefix| (0, prefix.to_owned())));
        true
    }

    fn gather(&mut self, parent: &str, object: Map<String, Value>) {
        for (key, value) in object {
            let text = match value {
                Value::Object(inner) if NESTS.contains(&&*key) => {
                    self.gather(&key, inner);
                    continue;
                }
                Value::String(text) => text,
                Value::Number(number) => number.to_string(),
                _ => continue,
            };
            // A request's `size` is not its reply's, and an `id` is not an object's.
            let found = self.role(&[parent, &key].concat()).or_else(|| {
                self.role(&key)
                    .filter(|(role, _)| *role != Role::Size || !parent.starts_with("req"))
            });
            if let Some((role, rank)) = found.filter(|(role, _)| *role != Role::Id) {
                let best = &mut self.values[role as usize];
                if best.as_ref().is_none_or(|best| rank < best.0) {
                    *best = Some((rank, text));
                }
            }
        }
    }

    fn role(&mut self, key: &str) -> Option<(Role, usize)> {
        if key.len() > MAX_KEY_BYTES {
            return None;
        }
        if self.roles.len() > MAX_KEYS {
            self.roles.clear();
        }
        *self.roles.entry_ref(key).or_insert_with(|| columns::role(key))
    }

    /// What the last line says.
    pub fn entry(&self) -> Entry<'_> {
        let field = |role: Role| self.values[role as usize].as_ref().map(|value| &*value.1);
        let is_address = field(Role::Host).is_some_and(|host| host.parse::<IpAddr>().is_ok());
        columns::entry("json", field(Role::Client).is_some() || !is_address, field)
    }
}
