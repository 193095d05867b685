//! Hears that the kernel's routes or neighbours have changed, which costs far less than reading them.

use std::io::ErrorKind;

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::error::{During, Error};

/// The most notices that one look clears away. The rest make the next look say yes.
const BURST: usize = 1024;

pub struct Changes(Socket);

impl Changes {
    /// Links and addresses count too, since IPv4 routes go with them unannounced.
    pub fn of_routes() -> Result<Self, Error> {
        let ipv4 = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_RULE;
        Self::of(libc::RTMGRP_LINK | ipv4 | libc::RTMGRP_IPV6_IFADDR | libc::RTMGRP_IPV6_ROUTE)
    }

    pub fn of_neighbours() -> Result<Self, Error> {
        Self::of(libc::RTMGRP_NEIGH)
    }

    fn of(groups: i32) -> Result<Self, Error> {
        let mut socket = Socket::new(NETLINK_ROUTE).during("socket(NETLINK_ROUTE)")?;
        socket.bind(&SocketAddr::new(0, groups as u32)).during("bind(NETLINK_ROUTE)")?;
        Ok(Self(socket))
    }

    /// Whether there has been one since the last call. An overflow of notices is one too.
    pub fn happened(&self) -> bool {
        let heard = |_: &usize| {
            let notice = self.0.recv(&mut &mut [0; 16][..], libc::MSG_DONTWAIT);
            !notice.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        (0..BURST).take_while(heard).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nix::sched::{CloneFlags, unshare};

    use super::*;

    #[test]
    fn each_kind_of_change_is_heard_once() {
        let in_a_namespace = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            let ip = |words: &str| Command::new("ip").args(words.split(' ')).status().unwrap();
            // IPv6 would go on making changes of its own.
            std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
            assert!(ip("link add one up type bridge").success());
            let (routes, neighbours) =
                (Changes::of_routes().unwrap(), Changes::of_neighbours().unwrap());
            for (words, changes) in [
                ("neighbour add 10.0.0.2 dev one lladdr 02:00:00:00:00:02", &neighbours),
                ("neighbour change 10.0.0.2 dev one lladdr 02:00:00:00:00:03", &neighbours),
                ("address add 10.0.0.1/24 dev one", &routes),
                ("route add 10.1.0.0/16 via 10.0.0.2", &routes),
            ] {
                settle(changes);
                assert!(ip(words).success() && changes.happened(), "{words}");
            }
        };
        std::thread::spawn(in_a_namespace).join().unwrap();
    }

    fn settle(changes: &Changes) {
        assert!((0..10).any(|_| !changes.happened()), "a change is heard again and again");
    }
}
