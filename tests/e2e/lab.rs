//! `lab up`, `exec` and `down`, and the hosts that labs are made of.

use std::net::TcpStream;

use handoff_lab::Network;

use crate::support::*;

/// Takes a lab down even when its test fails.
struct Named(String);

impl Named {
    fn run(&self, arguments: &[&str]) -> std::process::Output {
        handoff(&[&["lab", "--name", &self.0], arguments].concat())
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        self.run(&["down"]);
    }
}

#[test]
fn a_lab_stays_until_it_is_taken_down() {
    let lab = Named(format!("test-{}", std::process::id()));
    fails(lab.run(&["exec", "client", "true"]), "is not up");
    let said = succeeds(lab.run(&["up", "--backends", "2"]));
    let owner = said.split("process ").nth(1).unwrap().split('.').next().unwrap().parse().unwrap();
    fails(lab.run(&["up", "--backends", "1"]), "up already");

    let page = succeeds(lab.run(&["exec", "client", "curl", "-sS", "http://10.77.0.100/"]));
    assert!(page.contains("The handoff lab"), "{page}");
    assert_eq!(lab.run(&["exec", "b2", "sh", "-c", "exit 7"]).status.code(), Some(7));
    fails(lab.run(&["exec", "b3", "true"]), "it has b1, b2, client, fe1, switch");

    assert!(!traces_of(owner).is_empty());
    succeeds(lab.run(&["down"]));
    assert_eq!(traces_of(owner), [""; 0]);
    assert!(succeeds(lab.run(&["down"])).contains("not up"));
}

#[test]
fn hosts_reach_each_other_have_no_route_out_and_take_their_processes_with_them() {
    let network = Network::new().unwrap();
    let switch = network.switch("switch").unwrap();
    let [one, two] = [1, 2].map(|number| {
        let host = network.host(&format!("h{number}")).unwrap();
        switch.plug(&host, "eth0", &[([10, 77, 0, number].into(), 24)]).unwrap();
        host
    });
    let listener = two.enter(|| std::net::TcpListener::bind("10.77.0.2:80")).unwrap().unwrap();
    let before = one.counters().unwrap();
    let stream: TcpStream = one.connect(listener.local_addr().unwrap()).unwrap();
    assert_eq!(listener.accept().unwrap().1, stream.local_addr().unwrap());
    assert_eq!(one.counters().unwrap().since(&before)["TcpActiveOpens"], 1);
    let routes = String::from_utf8(one.run("ip", &["route"]).unwrap()).unwrap();
    assert!(routes.starts_with("10.77.0.0/24 ") && routes.lines().count() == 1, "{routes}");

    let mut stray = one.command("sleep").unwrap().arg("100").spawn().unwrap();
    let folder = network.folder().to_owned();
    drop(network);
    assert!(!stray.wait().unwrap().success());
    assert!(!folder.exists() && one.enter(|| ()).is_err());
}
