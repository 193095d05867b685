//! Network interfaces.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage::{GetLink, NewLink, SetLink};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp};
use pnet::datalink::NetworkInterface;
use pnet::ipnetwork::IpNetwork;

use super::netlink::ask;
use crate::error::{During, Error};
use crate::xdp::Mode;

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: u32,
    /// Its MAC address; zero if it has none.
    pub mac: [u8; 6],
    /// Its MTU.
    pub mtu: u32,
    /// The kind of a virtual device, such as `veth`.
    pub kind: Option<String>,
    /// The id of its XDP program, and how that is attached.
    pub xdp: Option<(u32, Mode)>,
    networks: Vec<IpNetwork>,
}

impl Interface {
    fn read(listed: NetworkInterface) -> Result<Self, Error> {
        let NetworkInterface { name, index, mac, ips: networks, .. } = listed;
        let mac = mac.unwrap_or_default().octets();
        let mut interface = Self { name, index, mac, networks, ..Self::default() };
        for answer in ask(GetLink(message(index)), 0).during("netlink(RTM_GETLINK)")? {
            if let NewLink(link) = answer {
                link.attributes.into_iter().for_each(|attribute| interface.note(attribute));
            }
        }
        Ok(interface)
    }

    fn note(&mut self, attribute: LinkAttribute) {
        match attribute {
            LinkAttribute::Mtu(mtu) => self.mtu = mtu,
            LinkAttribute::LinkInfo(details) => {
                self.kind = details.iter().find_map(|detail| match detail {
                    LinkInfo::Kind(kind) => Some(kind.to_string()),
                    _ => None,
                });
            }
            LinkAttribute::Xdp(details) => {
                self.xdp = details.iter().find_map(|detail| match detail {
                    LinkXdp::DrvProgId(id) => Some((*id, Mode::Native)),
                    LinkXdp::SkbProgId(id) => Some((*id, Mode::Generic)),
                    _ => None,
                });
            }
            _ => {}
        }
    }

    /// Its addresses.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.networks.iter().map(IpNetwork::ip)
    }

    /// Whether `address` lies in one of its subnets.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(address))
    }

    /// Whether it carries Ethernet frames, which is what the programs parse.
    pub fn is_ethernet(&self) -> bool {
        self.mac != [0; 6]
    }
}

/// The addresses of all interfaces.
pub fn local_addresses() -> Vec<IpAddr> {
    pnet::datalink::interfaces().iter().flat_map(|listed| &listed.ips).map(IpNetwork::ip).collect()
}

/// All interfaces.
pub fn interfaces() -> Result<Vec<Interface>, Error> {
    pnet::datalink::interfaces().into_iter().map(Interface::read).collect()
}

/// The interface that has `address`.
pub fn interface_with(address: IpAddr) -> Result<Interface, Error> {
    let has = |listed: &NetworkInterface| listed.ips.iter().any(|network| network.ip() == address);
    let found = pnet::datalink::interfaces().into_iter().find(has);
    Interface::read(found.ok_or_else(|| {
        Error::Setup(format!("no interface of this host has the address {address}"))
    })?)
}

/// The interface called `name`.
pub fn interface_named(name: &str) -> Result<Interface, Error> {
    let found = pnet::datalink::interfaces().into_iter().find(|listed| listed.name == name);
    Interface::read(
        found.ok_or_else(|| Error::Setup(format!("this host has no interface {name:?}")))?,
    )
}

/// Whether the other end of a veth has an XDP program in its driver, if that can be found out.
pub fn peer_has_xdp(veth: &Interface) -> Option<bool> {
    let attributes = |question| match ask(GetLink(question), 0).ok()?.pop()? {
        NewLink(link) => Some(link.attributes),
        _ => None,
    };
    let mut question = message(0);
    for attribute in attributes(message(veth.index))? {
        match attribute {
            LinkAttribute::Link(index) => question.header.index = index,
            LinkAttribute::LinkNetNsId(id) => {
                question.attributes.push(LinkAttribute::IfNetnsId(id))
            }
            _ => {}
        }
    }
    let mut peer = Interface::default();
    attributes(question)?.into_iter().for_each(|attribute| peer.note(attribute));
    Some(matches!(peer.xdp, Some((_, Mode::Native))))
}

fn message(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

pub(crate) fn bring_up(index: u32, attributes: Vec<LinkAttribute>) -> Result<(), Error> {
    let mut message = message(index);
    (message.header.flags, message.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    message.attributes = attributes;
    ask(SetLink(message), 0).map(drop).during("netlink(RTM_SETLINK)")
}

/// Replaces or removes the XDP program, atomically. It belongs to the interface and outlives us.
pub(crate) fn set_xdp(index: u32, mode: Mode, program: Option<BorrowedFd>) -> io::Result<()> {
    let flags = match mode {
        Mode::Generic => 1 << 1,
        Mode::Native => 1 << 2,
    };
    let mut message = message(index);
    let fd = program.map_or(-1, |program| program.as_raw_fd());
    message.attributes.push(LinkAttribute::Xdp(vec![LinkXdp::Fd(fd), LinkXdp::Flags(flags)]));
    ask(SetLink(message), 0).map(drop)
}
