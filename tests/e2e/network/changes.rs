//! What changes while connections are open: members, MAC addresses, the daemon itself.

use std::fs;

use handoff_cluster::config::Role;
use handoff_lab::{Layout, Stack, wait_for, wait_until};
use handoff_user::host;
use nix::sys::signal::Signal;

use super::*;

fn reload(cluster: &Cluster, backends: &[&str]) {
    let others = [(Role::Forwarder, "fe1"), (Role::Dispatcher, "d1")];
    for (role, node) in backends.iter().map(|node| (Role::Distributor, *node)).chain(others) {
        let daemon = cluster.daemon(role, node).unwrap();
        let word = if role == Role::Dispatcher { "dispatching" } else { "reloaded" };
        let reloads = || daemon.log().matches(word).count();
        let before = reloads();
        daemon.signal(Signal::SIGHUP).unwrap();
        wait_until("a reload", || reloads() > before).unwrap();
    }
}

fn accepted(cluster: &Cluster, backend: usize) -> u64 {
    cluster.survey().unwrap().backends.remove(backend).status.unwrap().accepted
}

in_every_mode!(adding_reweighting_and_removing_backends_breaks_no_connection);
fn adding_reweighting_and_removing_backends_breaks_no_connection(recipe: Recipe) {
    let mut cluster = recipe.backends(3).set("limits.head_timeout", "60s").build().unwrap();
    let all = fs::read_to_string(cluster.config_file()).unwrap();
    let write = |cluster: &Cluster, weights: [i64; 3]| {
        fs::write(cluster.config_file(), &all).unwrap();
        edit_configuration(cluster, |file| {
            let (backends, mut weights) = (file["backend"].as_array_mut().unwrap(), weights.iter());
            backends.retain_mut(|backend| {
                let weight = *weights.next().unwrap();
                backend.as_table_mut().unwrap().insert("weight".into(), weight.into());
                weight != 0
            });
        });
    };
    write(&cluster, [1, 1, 0]);
    cluster.start(Role::Forwarder, &["fe1"]).unwrap();
    cluster.start(Role::Dispatcher, &["d1"]).unwrap();
    cluster.start(Role::Distributor, &["b1", "b2"]).unwrap();
    let (live, load) = (Live::used(&cluster, 12), Background::start(&cluster));

    let steps: [(_, &[_]); 3] =
        [([1, 1, 1], &["b1", "b2"]), ([20, 1, 1], &["b1", "b2", "b3"]), ([0, 1, 1], &["b2", "b3"])];
    for (step, (weights, running)) in steps.into_iter().enumerate() {
        let unknown = Live::silent(&cluster, 16);
        write(&cluster, weights);
        if step == 0 {
            cluster.start(Role::Distributor, &["b3"]).unwrap();
        }
        reload(&cluster, running);
        unknown.check();
        live.check();
        load.goes_on();
        wait_until("b3 to get connections", || accepted(&cluster, 2) > 0).unwrap();
    }
    load.finish();
    assert!(strays(&cluster) > 0, "no packet went to a back-end that lacked its connection");
    let before = accepted(&cluster, 0);
    Live::used(&cluster, 16);
    assert_eq!(accepted(&cluster, 0), before, "b1 was removed");
}

in_every_mode!(changed_mac_addresses_are_followed);
fn changed_mac_addresses_are_followed(recipe: Recipe) {
    let cluster = recipe.layout(Layout::Routed).stack(Stack::Dual).start().unwrap();
    let live = Live::used(&cluster, 12);
    for (node, mac) in [("b1", "02:00:00:00:00:b1"), ("fe1", "02:00:00:00:00:fe")] {
        cluster.host(node).unwrap().ip(&format!("link set dev eth0 address {mac}")).unwrap();
        live.check();
    }
    assert_serves(&cluster);
}

in_every_mode!(a_router_that_changed_silently_is_found: l43 L43 Generic);
fn a_router_that_changed_silently_is_found(recipe: Recipe) {
    // Pages of one segment never reach the kernel's own forwarding, which would notice.
    let cluster = recipe.layout(Layout::Routed).pages([100]).start().unwrap();
    let (live, frontend) = (Live::used(&cluster, 2), cluster.host("fe1").unwrap());
    frontend.sysctl("ipv4/neigh/eth0/delay_first_probe_time", "0").unwrap();
    frontend.sysctl("ipv4/neigh/eth0/retrans_time_ms", "50").unwrap();
    frontend
        .ip("neighbour replace 10.77.0.254 dev eth0 lladdr 02:00:00:00:00:00 nud stale")
        .unwrap();
    live.check();
}

fn program(cluster: &Cluster) -> Option<u32> {
    let eth0 = cluster.host("fe1").unwrap().enter(|| host::interface_named("eth0").unwrap());
    eth0.unwrap().xdp.map(|(id, _)| id)
}

fn unload(cluster: &Cluster, node: &str) -> std::process::Output {
    let mut command = cluster.host(node).unwrap().command(BINARY).unwrap();
    command.args(["unload", "-c"]).arg(cluster.config_file()).output().unwrap()
}

in_every_mode!(killing_restarting_and_replacing_the_forwarder_loses_no_packet);
fn killing_restarting_and_replacing_the_forwarder_loses_no_packet(recipe: Recipe) {
    let mut cluster = recipe.start().unwrap();
    let client = cluster.client().clone();
    let count = "add table ip t; add chain ip t c { type filter hook output priority 0; }; \
                 add rule ip t c ip daddr 10.77.0.100 counter";
    client.run("nft", &[count]).unwrap();
    let (live, load) = (Live::used(&cluster, 8), Background::start(&cluster));
    wait_until("the connections to be steered", || forwarder(&cluster).flows >= 8).unwrap();

    for (killed, flows) in [(true, 4096), (false, 4096), (true, 8192)] {
        let (daemon, old) = (cluster.daemon(Role::Forwarder, "fe1").unwrap(), program(&cluster));
        if killed {
            daemon.kill()
        } else {
            assert!(daemon.stop().unwrap().success())
        }
        load.goes_on();
        edit_configuration(&cluster, |file| file["limits"]["flows"] = flows.into());
        cluster.start(Role::Forwarder, &["fe1"]).unwrap();
        assert!(program(&cluster).is_some_and(|new| Some(new) != old));
        assert!(forwarder(&cluster).flows >= 8, "the table was taken over");
        live.check();
    }
    load.finish();
    let all_forwarded = || {
        let rules = String::from_utf8(client.run("nft", &["list ruleset"]).unwrap()).unwrap();
        let status = forwarder(&cluster);
        assert!(!status.events.keys().any(|event| event.starts_with("dropped")), "{status:?}");
        let forwarded = format!("packets {} ", status.table_hits + status.table_misses);
        rules.contains(&forwarded).then_some(()).ok_or(format!("{rules} {status:?}"))
    };
    wait_for("the program to have counted every packet that was sent", all_forwarded).unwrap();

    drop(live);
    for (role, node, what) in
        [(Role::Distributor, "b1", "gate"), (Role::Forwarder, "fe1", "forwarder")]
    {
        fails(unload(&cluster, node), "is running; stop it first");
        cluster.daemon(role, node).unwrap().kill();
        assert_eq!(succeeds(unload(&cluster, node)).trim(), format!("removed the {what}"));
        assert_eq!(succeeds(unload(&cluster, node)).trim(), "nothing was attached");
        let addresses = cluster.host(node).unwrap().enter(host::local_addresses).unwrap();
        assert!(!addresses.contains(&cluster.service().ip()));
    }
    assert_eq!(program(&cluster), None);
}
