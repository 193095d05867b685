//! An unmodified nginx behind each distributor.

use std::fs;

use handoff_cluster::config::Mode;
use handoff_lab::Cluster;

use crate::support::*;

#[test]
fn nginx_learns_the_address_of_the_client() {
    let cluster = recipe().nginx("return 200 $http_x_forwarded_for;").start().unwrap();
    assert_eq!(until_moved(&cluster, || curl(&cluster, &[], "/")).1, b"10.77.0.200");
}

#[test]
fn an_upload_that_is_under_way_survives_a_move() {
    [Mode::L42, Mode::L43].into_iter().for_each(uploads);
}

fn uploads(mode: Mode) {
    let cluster =
        recipe().mode(mode).nginx("dav_methods PUT;").pages([20_000_000]).start().unwrap();
    let (root, page) = (cluster.site().root(), &cluster.site().pages()[0]);
    let file = root.join(&page.path[1..]).display().to_string();
    for header in ["Expect:", "Expect: 100-continue", "Transfer-Encoding: chunked"] {
        until_moved(&cluster, || {
            curl(&cluster, &["--fail", "--header", header, "--upload-file", &file], "/copy");
            assert!(fs::read(root.join("copy")).unwrap() == page.body(), "with {header}");
            fs::remove_file(root.join("copy")).unwrap();
        });
    }
}

#[test]
fn a_stalled_server_gives_504_and_a_dead_one_502() {
    use nix::sys::signal::{Signal, killpg};

    let recipe = recipe().backends(2).nginx("").set("serve.reply_timeout", "300ms");
    let cluster = recipe.start().unwrap();
    let status = |cluster: &Cluster| curl(cluster, &["-o", "/dev/null", "-w", "%{http_code}"], "/");
    let servers = ["b1", "b2"].map(|name| cluster.nginx(name).unwrap());
    servers.iter().for_each(|nginx| killpg(nginx.pid(), Signal::SIGSTOP).unwrap());
    assert_eq!(status(&cluster), b"504");
    servers.iter().for_each(|nginx| killpg(nginx.pid(), Signal::SIGCONT).unwrap());
    servers.iter().for_each(|nginx| assert!(nginx.stop().unwrap().success()));
    assert_eq!(status(&cluster), b"502");
}
