//! The dispatcher's choice decides who serves.

use std::collections::BTreeSet;

use handoff_cluster::config::Role;
use handoff_lab::{Cluster, Load, Page};

use crate::support::*;

/// The back-ends that served `count` dispatched requests for `page`, as nginx also tells it.
fn servers(cluster: &Cluster, page: &Page, count: usize) -> Vec<usize> {
    let request = |_| {
        let (path, head) = trace(cluster, || curl(cluster, &["--head", "--fail"], &page.path));
        let head = String::from_utf8(head).unwrap().to_lowercase();
        assert!(head.contains(&format!("x-backend: b{}\r\n", path.served + 1)), "{head}");
        path.dispatched.then_some(path.served)
    };
    let servers: Vec<usize> = (0..10 * count).filter_map(request).take(count).collect();
    assert_eq!(servers.len(), count, "the dispatcher hardly ever answered");
    servers
}

#[test]
fn lard_keeps_each_url_on_one_back_end() {
    let cluster = recipe().nginx("").set("dispatch.policy", "lard").start().unwrap();
    let mut used = BTreeSet::new();
    for page in &cluster.site().pages()[..8] {
        let servers = BTreeSet::from_iter(servers(&cluster, page, 6));
        assert_eq!(servers.len(), 1, "{page:?} went to {servers:?}");
        used.extend(servers);
    }
    assert!(used.len() > 1, "every URL went to {used:?}");
}

#[test]
fn wrr_spreads_one_url_over_all_back_ends() {
    let cluster = recipe().nginx("").set("dispatch.policy", "wrr").start().unwrap();
    let servers = servers(&cluster, &cluster.site().pages()[0], 40);
    assert_eq!(BTreeSet::from_iter(&servers).len(), 4, "{servers:?}");
}

#[test]
fn without_a_dispatcher_all_back_ends_agree_on_a_hash() {
    let mut cluster = recipe().start().unwrap();
    cluster.daemon(Role::Dispatcher, "d1").unwrap().kill();
    let load = Load::new(cluster.service(), &cluster.site().pages()[..1]).requests(100);
    assert_eq!(load.run(cluster.client()).unwrap().all_correct().unwrap().correct, 100);
    cluster.start(Role::Dispatcher, &["d1"]).unwrap();

    let backends = backends(&cluster);
    assert_eq!(total(&backends, |b| b.dispatcher_fallbacks), 100);
    assert!(backends.iter().all(|backend| backend.accepted > 0), "{backends:#?}");
    assert!(backends.iter().any(|backend| backend.served == 100), "{backends:#?}");
    assert_no_fallback(&backends);
}
