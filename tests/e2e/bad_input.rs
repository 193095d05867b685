//! Bad input gets a clear answer, and harms no other connection.

use std::fs;
use std::io::{Read, Write};

use handoff_cluster::config::Role;
use handoff_cluster::key::Key;
use handoff_lab::{Cluster, Load, Recipe};

use crate::support::*;

/// Runs `misbehave` while a download, too large for the sockets' buffers, is half done.
fn beside_a_download(recipe: Recipe, misbehave: impl FnOnce(&Cluster)) {
    let cluster = recipe.backends(2).pages([20_000_000, 100]).start().unwrap();
    let mut bystander = cluster.client().connect(cluster.service()).unwrap();
    bystander.write_all(b"GET /0.bin HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n").unwrap();
    bystander.peek(&mut [0]).unwrap();
    misbehave(&cluster);
    let mut reply = Vec::new();
    bystander.read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(&cluster.site().pages()[0].body()));
    drop(bystander);
    until_moved(&cluster, || download(&cluster, &cluster.site().pages()[1]));
}

#[track_caller]
fn answers(cluster: &Cluster, request: &str, status: u16) {
    let reply = exchange(cluster, request.as_bytes());
    let start = format!("HTTP/1.1 {status} ");
    assert!(reply.starts_with(&start), "{request:.200?} got {reply:.200?}");
    assert_eq!(reply.matches("HTTP/1.1 ").count(), 1, "{request:.200?} got {reply:.400?}");
}

fn malformed_requests(cluster: &Cluster) {
    let post = |headers: &str| format!("POST /1.bin HTTP/1.1\r\nHost: lab\r\n{headers}\r\n\r\n");
    let requests = [
        "\u{16}\u{3}\u{1}not HTTP at all\r\n\r\n".into(),
        "GET /1.bin HTTP/1.1\r\n\r\n".into(),
        post("Host: another"),
        post("No colon"),
        post("Content-Length : 0"),
        post("Content-Length: -1"),
        post("Content-Length: 1\r\nContent-Length: 2") + "ab",
        post("Content-Length: 5\r\nTransfer-Encoding: chunked") + "0\r\n\r\n",
    ];
    requests.iter().for_each(|request| answers(cluster, request, 400));
}

#[test]
fn malformed_or_ambiguous_requests_for_files_get_400() {
    beside_a_download(recipe(), malformed_requests);
}

#[test]
fn malformed_or_ambiguous_requests_never_reach_nginx() {
    beside_a_download(recipe().nginx(""), |cluster| {
        malformed_requests(cluster);
        let reply = exchange(cluster, b"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n");
        assert!(!reply.contains("nginx"), "{reply}");
    });
}

#[test]
fn a_head_over_64_kib_gets_431() {
    beside_a_download(recipe(), |cluster| {
        let head = |size: usize| {
            let start = "GET /1.bin HTTP/1.1\r\nHost: lab\r\nConnection: close\r\nPadding: ";
            format!("{start}{}\r\n\r\n", "x".repeat(size - start.len() - 4))
        };
        answers(cluster, &head(65_536), 200);
        answers(cluster, &head(65_537), 431);
        answers(cluster, &head(200_000), 431);
    });
}

#[test]
fn a_client_that_stalls_gets_408() {
    beside_a_download(recipe().set("limits.head_timeout", "3s"), |cluster| {
        answers(cluster, "GET /1.bin HTTP/1.1\r\nHost: l", 408);
    });
}

#[test]
fn a_node_with_a_wrong_key_takes_no_part_and_clients_are_still_served() {
    let cluster = recipe().backends(2).start().unwrap();
    let network = cluster.network();
    Key::generate().unwrap().save(&network.folder().join("wrong.key")).unwrap();
    let text = fs::read_to_string(cluster.config_file()).unwrap();
    let wrong = network.write("wrong.toml", text.replace("cluster.key", "wrong.key")).unwrap();
    let status = |file: &std::path::Path| {
        let mut command = cluster.client().command(BINARY).unwrap();
        command.args(["status", "-c"]).arg(file).output().unwrap()
    };
    fails(status(&wrong), "key");

    let host = cluster.host("b2").unwrap();
    cluster.daemon(Role::Distributor, "b2").unwrap().stop().unwrap();
    let mut command = host.command(BINARY).unwrap();
    let stranger = host.spawn("stranger", command.args(["distributor", "-c"]).arg(&wrong)).unwrap();
    handoff_lab::wait_until("the stranger to answer", || status(&wrong).status.success()).unwrap();

    let load = Load::new(cluster.service(), cluster.site().pages());
    assert_eq!(load.run(cluster.client()).unwrap().all_correct().unwrap().correct, 64);
    stranger.check().unwrap();
    let seen = cluster.survey().unwrap().backends;
    let member = seen[0].status.as_ref().unwrap();
    assert!(member.accepted > 0 && member.served == member.accepted, "{member:#?}");
    assert_eq!((member.handed_off, member.received), (0, 0));
    assert!(seen[1].error.as_ref().unwrap().contains("key"), "{seen:#?}");
    assert!(succeeds(status(cluster.config_file())).contains("b2: no answer"));
}

#[test]
fn a_daemon_that_cannot_start_says_why() {
    let cluster = recipe().backends(1).build().unwrap();
    let text = fs::read_to_string(cluster.config_file()).unwrap();
    for (role, node) in Role::ALL.into_iter().zip(["fe1", "d1", "b1"]) {
        let run = |host: &handoff_lab::Host, text: &str| {
            let file = cluster.network().write("edited.toml", text).unwrap();
            let mut command = host.command("timeout").unwrap();
            command.args(["60", BINARY, &role.to_string(), "-c"]).arg(file).output().unwrap()
        };
        let host = cluster.host(node).unwrap();
        fails(run(host, &text.replace("key_file", "keyfile")), "did you mean `key_file`?");
        fails(run(host, &text.replace("cluster.key", "absent.key")), "handoff keygen");
        fails(run(cluster.client(), &text), "has an address of this host");
    }
}

#[test]
fn missing_privileges_are_named() {
    let cluster = recipe().backends(1).build().unwrap();
    let file = cluster.config_file().to_str().unwrap();
    let unprivileged = |node: &str, arguments: &[&str]| {
        let mut command = cluster.host(node).unwrap().command("timeout").unwrap();
        // Of root's capabilities this keeps only the one that reaches a program in a private home.
        command.args(["60", "setpriv", "--bounding-set=-all,+dac_override", "--inh-caps=-all"]);
        command.arg(BINARY).args(arguments).output().unwrap()
    };
    fails(unprivileged("fe1", &["forwarder", "-c", file]), "CAP_");
    fails(unprivileged("b1", &["distributor", "-c", file]), "CAP_");
    fails(unprivileged("b1", &["demo"]), "use sudo");
    succeeds(unprivileged("b1", &["check", "-c", file]));
}
