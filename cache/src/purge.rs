//! Orders every distributor to drop an object.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use handoff_cluster::config::{Config, Role};
use handoff_cluster::key::Key;
use handoff_cluster::link::{LinkError, Purpose, Session};
use handoff_cluster::message::{Reply, Request};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::space::Id;

/// How long a distributor may take.
const PATIENCE: Duration = Duration::from_secs(5);

/// The name of the object at an absolute `http` or `https` URL.
pub fn id_of(url: &str) -> Option<Id> {
    let (scheme, rest) = url.trim().split('#').next()?.split_once("://")?;
    let known = ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let root: &[u8] = if target.starts_with('/') { b"" } else { b"/" };
    let plain = !host.is_empty() && !host.contains('@') && !rest.contains(char::is_whitespace);
    (known && plain).then(|| Id::of_url(host.as_bytes(), root, target.as_bytes()))
}

/// Purges objects, where `None` stands for all. Gives the names of the back-ends that did not confirm it,
/// each with the reason.
pub async fn purge(config: &Config, key: &Key, ids: &[Option<Id>]) -> Vec<(String, String)> {
    let order = |id: &Option<Id>| Request::Purge {
        object: id.map(|id| id.0),
        serial: RandomState::new().hash_one(id),
    };
    let orders: Vec<_> = ids.iter().map(order).collect();
    let mut asked = JoinSet::new();
    for node in config.nodes(Role::Distributor) {
        let address = config.control_address(Role::Distributor, node);
        let (name, key, orders) = (node.name.clone(), key.clone(), orders.clone());
        asked.spawn(async move {
            for order in &orders {
                let ask = async {
                    Session::connect(address, &key, Purpose::Objects).await?.ask(order).await
                };
                match timeout(PATIENCE, ask).await.unwrap_or(Err(LinkError::TimedOut)) {
                    Ok(Reply::Done) => {}
                    Ok(_) => return Some((name, "it is stopping, or runs without a cache".into())),
                    Err(error) => return Some((name, format!("{address}: {error}"))),
                }
            }
            None
        });
    }
    let mut failures: Vec<_> = asked.join_all().await.into_iter().flatten().collect();
    failures.sort();
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_what_its_request_does() {
        let named = |host: &[u8], path: &[u8], query: &[u8]| Some(Id::of_url(host, path, query));
        assert_eq!(id_of("HTTPS://A.test:443/x?y#z"), named(b"a.test", b"/x", b"?y"));
        assert_eq!(id_of("http://[::1]:8080?y"), named(b"[::1]:8080", b"/", b"?y"));
        assert_ne!(id_of("http://a.test/x"), id_of("http://a.test/X"));
        assert_eq!(
            ["/x", "a.test/x", "ftp://a/x", "http:///x", "http://a/x y"].map(id_of),
            [None; 5]
        );
    }
}
