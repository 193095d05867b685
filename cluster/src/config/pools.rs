//! `[[pool]]` and `[[rule]]`: which back-ends serve which requests.

use serde::{Deserialize, Deserializer};

use super::error::suggest;
use super::{Config, Problem, value};

/// The name of the pool that takes what no rule matches. Unless defined, it has every back-end.
pub const DEFAULT_POOL: &str = "default";

const MAX_POOLS: usize = 64;
const MAX_RULES: usize = 1024;

/// A `[[pool]]` entry.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section with `name` and `backends`")]
#[non_exhaustive]
pub struct Pool {
    /// What rules call it.
    pub name: String,
    /// The names of its back-ends, at least one; without the key, all of them.
    pub backends: Option<Vec<String>>,
}

/// A `[[rule]]` entry. A request matches when it meets every condition given.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section with `pool` and a condition")]
#[non_exhaustive]
pub struct Rule {
    /// The host, in lower case. `*.example.com` stands for every name under that domain.
    #[serde(default, deserialize_with = "host")]
    pub host: Option<String>,
    /// How the path starts.
    #[serde(default, deserialize_with = "prefix")]
    pub prefix: Option<String>,
    /// How the path ends.
    #[serde(default, deserialize_with = "suffix")]
    pub suffix: Option<String>,
    /// The name of the pool that serves the request.
    pub pool: String,
}

fn host<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let expected = "a host such as \"example.com\" or \"*.example.com\", in ASCII, with no port";
    value::parsed(deserializer, expected, |text| {
        let host = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let name = host.strip_prefix("*.").unwrap_or(&host);
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let literal = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let ipv6 = literal.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok());
        (plain && !name.is_empty() && !name.starts_with('.') || ipv6).then_some(Some(host))
    })
}

fn prefix<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let expected = "the start of a path, such as \"/images/\", with no wildcard or query";
    value::parsed(deserializer, expected, |text| {
        (text.starts_with('/') && !text.contains(['*', '?'])).then(|| Some(text.into()))
    })
}

fn suffix<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let expected = "the end of a path, such as \".php\", with no wildcard or query";
    value::parsed(deserializer, expected, |text| {
        (!text.is_empty() && !text.contains(['*', '?'])).then(|| Some(text.into()))
    })
}

pub(super) fn check(config: &Config) -> Result<(), Problem> {
    for (section, count, most) in
        [("pool", config.pools.len(), MAX_POOLS), ("rule", config.rules.len(), MAX_RULES)]
    {
        if count > most {
            let problem = format!("there are more than {most} [[{section}]] entries");
            return Err(Problem::new(format!("{section}.{most}"), problem, "merge some"));
        }
    }
    let backends: Vec<&str> = config.backends.iter().map(|backend| &*backend.name).collect();
    let mut pools = Vec::new();
    for (index, Pool { name, backends: members }) in config.pools.iter().enumerate() {
        let at = |key: &str| format!("pool.{index}.{key}");
        if pools.contains(&&**name) {
            let problem = format!("two pools are named `{name}`");
            return Err(Problem::new(at("name"), problem, "give each its own name"));
        }
        pools.push(name);
        if members.as_ref().is_some_and(Vec::is_empty) {
            let mend = "name some, or remove `backends` to mean all";
            return Err(Problem::new(at("backends"), format!("`{name}` has no back-ends"), mend));
        }
        let mut members = members.iter().flatten().enumerate();
        if let Some((seat, member)) = members.find(|member| !backends.contains(&&**member.1)) {
            let problem = format!("no [[backend]] is named `{member}`");
            let at = at(&format!("backends.{seat}"));
            return Err(Problem::new(at, problem, suggest(member, &backends)));
        }
    }
    if !pools.contains(&DEFAULT_POOL) {
        pools.push(DEFAULT_POOL);
    }
    for (index, Rule { host, prefix, suffix, pool }) in config.rules.iter().enumerate() {
        let at = format!("rule.{index}.pool");
        if !pools.contains(&&**pool) {
            let problem = format!("no [[pool]] is named `{pool}`");
            return Err(Problem::new(at, problem, suggest(pool, &pools)));
        }
        if host.is_none() && prefix.is_none() && suffix.is_none() {
            let mend = "add `host`, `prefix` or `suffix`; the pool named `default` takes the rest";
            return Err(Problem::new(at, "this rule has no condition", mend));
        }
    }
    Ok(())
}
