//! The object store, with stock clients and an unmodified Apache.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use handoff_lab::{Cluster, Origin, Process, StoreClient, wait_until};

use crate::support::*;

const NODES: [&str; 3] = ["b1", "b2", "b3"];

fn client(cluster: &Cluster, node: &str) -> StoreClient {
    StoreClient::new(cluster.host(node).unwrap(), cluster.config().store.listen).unwrap()
}

/// Hosts for three stores. Their copies never expire, so only an invalidation removes one.
fn hosts() -> Cluster {
    let recipe = recipe().backends(3).set("limits.workers", 2);
    recipe.set("store.peer_timeout", "30s").set("store.lease", "1h").build().unwrap()
}

#[test]
fn stock_clients_share_objects_across_nodes() {
    let cluster = hosts();
    let _stores = NODES.map(|node| cluster.start_store(node).unwrap());
    let outside = (cluster.config().backends[0].address, 11211).into();
    assert!(cluster.client().connect(outside).is_err(), "it listens on loopback alone");
    libmemcached_works(&cluster);
    apache_servers_share_their_cache(&cluster);
    a_write_reaches_every_copy_before_it_returns(&cluster);
    counters_are_atomic(&cluster);
}

fn libmemcached_works(cluster: &Cluster) {
    let [first, second, third] = NODES.map(|node| cluster.host(node).unwrap());
    let report =
        first.run("memccapable", &["-a", "-t", "60", "-h", "127.0.0.1", "-p", "11211"]).unwrap();
    assert!(String::from_utf8_lossy(&report).contains("All tests passed"));

    let content = cluster.site().pages()[0].body().repeat(900);
    let file = cluster.network().write("object", &content).unwrap();
    let server = "--servers=127.0.0.1:11211";
    first.run("memccp", &[server, "--basename", file.to_str().unwrap()]).unwrap();
    assert!(second.run("memccat", &[server, "object"]).unwrap().starts_with(&content));
    third.run("memcrm", &[server, "object"]).unwrap();
    assert!(second.run("memccat", &[server, "object"]).is_err());
}

fn apache(cluster: &Cluster, node: &str) -> Process {
    let modules = [
        "mpm_event",
        "authz_core",
        "proxy",
        "proxy_http",
        "cache",
        "cache_socache",
        "socache_memcache",
    ];
    let load = |name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n");
    let text = modules.map(load).concat()
        + &format!(
            "ServerName farm.test\nListen 127.0.0.1:8000\nUser nobody\nGroup nogroup\n\
             PidFile {node}.pid\nErrorLog {node}.errors\nDefaultRuntimeDir .\nStartServers 1\n\
             ProxyPass / http://127.0.0.1:8080/\n\
             CacheSocache memcache:127.0.0.1:11211\nCacheEnable socache /\nCacheHeader on\n"
        );
    let file = cluster.network().write(&format!("{node}-apache.conf"), text).unwrap();
    let host = cluster.host(node).unwrap();
    let mut command = host.command("apache2").unwrap();
    command.arg("-DFOREGROUND").arg("-d").arg(cluster.network().folder()).arg("-f").arg(file);
    let server = host.spawn("apache", &mut command).unwrap();
    host.wait_for_server(&server, ([127, 0, 0, 1], 8000).into()).unwrap();
    server
}

fn apache_servers_share_their_cache(cluster: &Cluster) {
    let fetches = Arc::new(AtomicUsize::new(0));
    let count = fetches.clone();
    let _origin = Origin::start(cluster, move |_, _, to| {
        let head = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 6";
        to.write_all(format!("{head}\r\n\r\npage {}", count.fetch_add(1, SeqCst)).as_bytes())
    })
    .unwrap();
    let servers = NODES.map(|node| apache(cluster, node));
    let mut store = client(cluster, "b1");
    for page in 0..3 {
        let get = |node: usize| {
            let url = format!("http://127.0.0.1:8000/{page}");
            let reply = cluster.host(NODES[node % 3]).unwrap().run("curl", &["-qsSi", &url]);
            String::from_utf8(reply.unwrap()).unwrap()
        };
        let puts = || NODES.map(|node| client(cluster, node).stat("cmd_set").unwrap());
        let before = puts();
        assert!(get(page).contains("X-Cache: MISS"));
        wait_until("Apache to store the page", || puts() != before).unwrap();
        for reply in [get(page + 1), get(page + 2)] {
            assert!(
                reply.contains("X-Cache: HIT") && reply.ends_with(&format!("page {page}")),
                "{reply}"
            );
        }
    }
    assert_eq!((fetches.load(SeqCst), store.stat("nodes").unwrap()), (3, 3));
    servers.iter().for_each(|server| assert!(server.stop().unwrap().success()));
}

fn a_write_reaches_every_copy_before_it_returns(cluster: &Cluster) {
    let mut clients = NODES.map(|node| client(cluster, node));
    for round in 0..30 {
        let (key, value) = (format!("key{}", round % 5), round.to_string());
        let expected = if round % 4 == 3 {
            clients[round % 3].say(&format!("delete {key}")).unwrap();
            None
        } else {
            assert_eq!(clients[round % 3].set(&key, &value).unwrap(), "STORED");
            Some(value)
        };
        (0..6).for_each(|turn| assert_eq!(clients[turn % 3].get(&key).unwrap(), expected));
    }
    assert!(clients.iter_mut().any(|client| client.stat("copy_hits").unwrap() > 0));
    let all = clients[0].say("get key4 none key0 key1").unwrap();
    assert_eq!(all, "VALUE key4 0 2\r\n29\r\nVALUE key0 0 2\r\n25\r\nVALUE key1 0 2\r\n26\r\nEND");
    assert_eq!(clients[1].say("flush_all").unwrap(), "OK");
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.say("get key4 key0 key1").unwrap(), "END"));

    assert_eq!(clients[0].say("set brief 0 1 1\r\nx").unwrap(), "STORED");
    wait_until("it to expire", || clients.iter_mut().all(|it| it.get("brief").unwrap().is_none()))
        .unwrap();
    assert!(clients[0].set("large", &"x".repeat(2 << 20)).unwrap().contains("too large"));
    assert_eq!(clients[0].say("nonsense").unwrap(), "ERROR");
}

fn counters_are_atomic(cluster: &Cluster) {
    client(cluster, "b1").set("count", "0").unwrap();
    thread::scope(|scope| {
        for mut client in NODES.map(|node| client(cluster, node)) {
            scope.spawn(move || (0..50).for_each(|_| drop(client.say("incr count 1").unwrap())));
        }
    });
    assert_eq!(client(cluster, "b2").get("count").unwrap().unwrap(), "150");
}

#[test]
fn nodes_join_leave_and_crash_while_it_runs() {
    let cluster = hosts();
    let keys = || (0..60).map(|number| format!("key{number}"));
    let found = |node| {
        let mut client = client(&cluster, node);
        keys().filter(|key| client.get(key).unwrap().as_ref() == Some(key)).count()
    };
    let first = cluster.start_store("b1").unwrap();
    let mut writer = client(&cluster, "b1");
    keys().for_each(|key| assert_eq!(writer.set(&key, &key).unwrap(), "STORED"));

    let [_second, third] = ["b2", "b3"].map(|node| cluster.start_store(node).unwrap());
    wait_until("the objects to reach their homes", || found("b3") == 60).unwrap();
    assert!(NODES.iter().all(|node| client(&cluster, node).stat("curr_items").unwrap() > 0));
    assert!(first.stop().unwrap().success());
    assert_eq!(found("b2"), 60);

    let mut writer = client(&cluster, "b2");
    let own = writer.stat("curr_items").unwrap() as usize;
    third.kill();
    wait_until("the crash to be noticed", || writer.stat("nodes").unwrap() == 1).unwrap();
    assert!(found("b2") == own && own < 60);
    keys().for_each(|key| assert_eq!(writer.set(&key, &key).unwrap(), "STORED"));
}
