//! From a request's host, path and query to its target and pool.

use std::borrow::Cow;

use handoff_cluster::config::{Config, Delivery};
use percent_encoding::percent_decode;

use crate::Target;
use crate::hash::shorten;
use crate::members::pool_names;

pub(crate) struct Rules {
    rules: Vec<Rule>,
    with_host: bool,
    with_query: bool,
}

struct Rule {
    host: Option<String>,
    prefix: Vec<u8>,
    suffix: Vec<u8>,
    pool: u16,
}

impl Rules {
    pub fn new(config: &Config) -> Self {
        let pools = pool_names(config);
        let rules = config.rules.iter().map(|rule| Rule {
            host: rule.host.clone(),
            prefix: rule.prefix.as_ref().map_or(Vec::new(), |text| normal(text.as_bytes()).into()),
            suffix: percent_decode(rule.suffix.as_deref().unwrap_or("").as_bytes()).collect(),
            pool: pools.iter().position(|name| *name == rule.pool).unwrap_or(0) as u16,
        });
        // A file is the same under every host and query.
        let dynamic = !matches!(config.serve.delivery, Delivery::Root(_));
        Self {
            rules: rules.collect(),
            with_host: config.dispatch.target_host.unwrap_or(dynamic),
            with_query: config.dispatch.target_query.unwrap_or(dynamic),
        }
    }

    pub fn target(&self, host: &[u8], path: &[u8], query: Option<&[u8]>) -> Target {
        let (host, path) = (bare(host), normal(path));
        let rule = self.rules.iter().find(|rule| rule.matches(&host, &path));
        let mut hasher = blake3::Hasher::new();
        if self.with_host {
            hasher.update(&host);
        }
        hasher.update(&path);
        if let Some(query) = query.filter(|_| self.with_query) {
            hasher.update(b"?").update(query);
        }
        Target { hash: shorten(hasher.finalize()), pool: rule.map_or(0, |rule| rule.pool) }
    }
}

impl Rule {
    fn matches(&self, host: &[u8], path: &[u8]) -> bool {
        let host_matches = |wanted: &String| match wanted.strip_prefix('*') {
            Some(domain) => host.ends_with(domain.as_bytes()),
            None => host == wanted.as_bytes(),
        };
        path.starts_with(&self.prefix)
            && path.ends_with(&self.suffix)
            && self.host.as_ref().is_none_or(host_matches)
    }
}

/// The host in lower case, without its port and final dot.
fn bare(host: &[u8]) -> Cow<'_, [u8]> {
    let colon = host.iter().rposition(|byte| !byte.is_ascii_digit()).filter(|at| host[*at] == b':');
    let host = &host[..colon.unwrap_or(host.len())];
    let host = host.strip_suffix(b".").unwrap_or(host);
    if host.iter().any(u8::is_ascii_uppercase) {
        host.to_ascii_lowercase().into()
    } else {
        host.into()
    }
}

/// The path as a server reads it: decoded, and without empty, `.` and `..` segments. Otherwise
/// another spelling of a path would reach another pool.
fn normal(path: &[u8]) -> Cow<'_, [u8]> {
    let path = Cow::from(percent_decode(path));
    if !path.windows(2).any(|pair| matches!(pair, [b'/', b'/' | b'.'])) {
        return path;
    }
    let (mut normal, mut folder) = (Vec::with_capacity(path.len()), false);
    for segment in path.split(|byte| *byte == b'/') {
        folder = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            normal.truncate(normal.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
        } else if !folder {
            normal.push(b'/');
            normal.extend_from_slice(segment);
        }
    }
    normal.extend(folder.then_some(b'/'));
    normal.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::tests::config;

    #[test]
    fn the_first_matching_rule_picks_the_pool_however_the_request_is_spelt() {
        let config = config(
            2,
            r#"
            pool = [{ name = "api" }, { name = "php" }, { name = "shop" }]
            rule = [
                { host = "*.Shop.example", prefix = "/caf%C3%A9/", pool = "shop" },
                { host = "[::1]", pool = "shop" },
                { prefix = "/api/open/", pool = "default" },
                { prefix = "/api/", pool = "api" },
                { suffix = ".php", pool = "php" },
            ]"#,
        );
        let (rules, names) = (Rules::new(&config), pool_names(&config));
        for (host, path, expected) in [
            ("a.shop.example", "/café/x.php", "shop"),
            ("A.SHOP.example.:8080", "/caf%c3%a9/", "shop"),
            ("ashop.example", "/café/", "default"),
            ("a.shop.example", "/x", "default"),
            ("[::1]:80", "/", "shop"),
            ("[::1]", "/", "shop"),
            ("", "/api/x.php", "api"),
            ("", "//api//x", "api"),
            ("", "/%61pi/x", "api"),
            ("", "/../api/open/%2e%2e/x", "api"),
            ("", "/api/x/..", "api"),
            ("", "/api/open/x", "default"),
            ("", "/api/../x", "default"),
            ("", "/apis", "default"),
            ("", "/.x%2Ephp", "php"),
            ("", "*", "default"),
        ] {
            let target = rules.target(host.as_bytes(), path.as_bytes(), Some(b"a.php"));
            assert_eq!(names[usize::from(target.pool)], expected, "{host} {path}");
        }
    }

    #[test]
    fn host_and_query_count_as_configured() {
        let upstream = Delivery::Upstream(([127, 0, 0, 1], 8080).into());
        for (setting, delivery, expected) in [
            ("", None, (false, false)),
            ("dispatch.target_host = true", None, (true, false)),
            ("", Some(&upstream), (true, true)),
            ("dispatch.target_query = false", Some(&upstream), (true, false)),
        ] {
            let mut config = config(2, setting);
            config.serve.delivery = delivery.cloned().unwrap_or(config.serve.delivery);
            let rules = Rules::new(&config);
            let differs =
                |host, query| rules.target(host, b"/x", query) != rules.target(b"a", b"/x", None);
            assert_eq!((differs(b"b", None), differs(b"a", Some(b"q"))), expected, "{setting}");
            assert!(!differs(b"A:80", None));
        }
    }
}
