//! The global object space.

use handoff_cluster::config::Role;
use handoff_lab::wait_until;
use nix::sys::signal::Signal;

use super::node;
use super::rig::*;
use crate::support::*;

#[test]
fn the_nodes_share_one_cache() {
    let rig = Rig::start(Rig::recipe().set("cache.cooperate", true).set("cache.n_chance", 2));
    the_home_loads_once_for_all(&rig);
    a_home_points_to_a_holder_and_invalidates_copies(&rig);
    node::nothing_private_is_shared(&rig);
    node::large_objects_stream_past(&rig);
    node::unsafe_methods_invalidate_on_every_node(&rig);
    node::purging(&rig);
    assert!(rig.total("loads_for_peers") > 0);
}

fn the_home_loads_once_for_all(rig: &Rig) {
    let mut users = rig.each_node();
    rig.publish("/once", FRESH);
    for first in 0..9 {
        let (path, body) = (format!("/once?{first}"), format!("v{}", first + 1));
        let reply = users[first % 3].get(&path);
        reply.is(&body, "fwd=uri-miss; stored");
        for other in [(first + 1) % 3, (first + 2) % 3] {
            let is_home = reply.field("X-Node") == other.to_string();
            users[other].get(&path).is(&body, if is_home { "hit" } else { "hit; detail=peer" });
            users[other].get(&path).is(&body, "hit");
        }
    }
    assert!(rig.edit("/once", |it| it.fetches.iter().all(|head| !head.contains("Handoff"))));

    rig.publish("/crowd", FRESH);
    rig.edit("/crowd", |it| it.held = true);
    users.iter_mut().for_each(|user| user.begin("GET /crowd", ""));
    wait_until("two loads to reach the home", || rig.load() == 5).unwrap();
    rig.edit("/crowd", |it| it.held = false);
    users.iter_mut().for_each(|user| assert_eq!(user.reply(false).body, "v1"));
}

fn a_home_points_to_a_holder_and_invalidates_copies(rig: &Rig) {
    let mut users = rig.each_node();
    rig.publish("/moved", FRESH);
    let home: usize = users[0].get("/moved").field("X-Node").parse().unwrap();
    let (holder, third) = ((home + 1) % 3, (home + 2) % 3);
    users.iter_mut().for_each(|user| assert_eq!(user.get("/moved").body, "v1"));
    let objects = rig.total("objects");
    assert_eq!(users[holder].send("GET /moved", "Cache-Control: no-cache").body, "v2");
    wait_until("the old copies to go", || rig.total("objects") == objects - 2).unwrap();
    users[third].get("/moved").is("v2", "hit; detail=peer");
    users[home].get("/moved").is("v2", "hit; detail=peer");
}

#[test]
fn a_frozen_or_dead_peer_costs_a_miss_and_returns_nothing_purged() {
    let rig =
        Rig::start(Rig::recipe().set("cache.cooperate", true).set("cache.peer_timeout", "300ms"));
    let [mut user, _, mut late] = rig.each_node();
    let third = rig.cluster.daemon(Role::Distributor, "b3").unwrap();
    rig.publish("/page", FRESH);
    let paths: Vec<_> = (0..20).map(|number| format!("/page?{number}")).collect();
    let old: Vec<_> = paths.iter().map(|path| late.get(path).body).collect();

    // Some of these are loads by the node that freezes.
    let mut waiting: Vec<_> = paths.iter().map(|_| rig.connect(0)).collect();
    rig.publish("/slow", FRESH);
    rig.edit("/slow", |it| it.held = true);
    waiting.iter_mut().enumerate().for_each(|(n, user)| user.begin(&format!("GET /slow?{n}"), ""));
    rig.wait_for_fetches("/slow", waiting.len());
    third.signal(Signal::SIGSTOP).unwrap();
    rig.edit("/slow", |it| it.held = false);
    waiting.iter_mut().for_each(|user| assert_eq!(user.reply(false).code(), 200));

    fails(rig.purge("--all"), "b3: ");
    third.signal(Signal::SIGCONT).unwrap();
    paths.iter().for_each(|path| assert!(!old.contains(&user.get(path).body)));
    wait_until("the purge to reach the third node", || late.get(&paths[0]).body != old[0]).unwrap();
    paths.iter().for_each(|path| assert!(!old.contains(&late.get(path).body)));

    rig.wait_for_peers();
    third.kill();
    paths.iter().for_each(|path| assert_eq!(user.get(&format!("{path}x")).code(), 200));
}
