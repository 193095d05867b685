//! Frames by description. etherparse works out every checksum from scratch.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, IpFragOffset, IpNumber, Ipv4Header, Ipv6Header, TcpHeader, UdpHeader,
};

pub type Mac = [u8; 6];

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
pub const URG: u8 = 0x20;

pub const HOP_BY_HOP: u8 = 0;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
pub const DESTINATION: u8 = 60;

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Tcp {
        flags: u8,
        seq: u32,
    },
    Udp,
    /// A message of this type, which quotes a packet of this protocol between these ends.
    Icmp {
        kind: u8,
        protocol: u8,
        from: SocketAddr,
        to: SocketAddr,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    /// The destination, then the source.
    pub macs: [Mac; 2],
    /// The Ethernet type of each VLAN tag.
    pub tags: Vec<u16>,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ttl: u8,
    /// IPv6 extension headers. In IPv4, each stands for four bytes of options.
    pub extras: Vec<u8>,
    /// A fragment's offset.
    pub fragment: Option<u16>,
    pub body: Body,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn is_ipv6(&self) -> bool {
        self.to.is_ipv6()
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn ip_length(&self) -> usize {
        self.bytes().len() - 14 - 4 * self.tags.len()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut frame = self.macs.concat();
        for tag in &self.tags {
            frame.extend(tag.to_be_bytes().into_iter().chain([0, 42]));
        }
        frame.extend(if self.is_ipv6() { [0x86, 0xdd] } else { [0x08, 0x00] });
        let (protocol, transport) = self.transport();
        frame.extend(self.network(protocol, transport.len()));
        frame.extend(transport);
        frame
    }

    fn network(&self, protocol: u8, length: usize) -> Vec<u8> {
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let (length, protocol) = (length as u16, IpNumber(protocol));
                let mut ip =
                    Ipv4Header::new(0, self.ttl, protocol, from.octets(), to.octets()).unwrap();
                ip.options = vec![1; 4 * self.extras.len()][..].try_into().unwrap();
                ip.total_len = ip.header_len() as u16 + length;
                if let Some(offset) = self.fragment {
                    (ip.dont_fragment, ip.more_fragments) = (false, offset == 0);
                    ip.fragment_offset = IpFragOffset::try_new(offset).unwrap();
                }
                ip.header_checksum = ip.calc_header_checksum();
                ip.to_bytes().to_vec()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let fragment = self.fragment.map(|_| FRAGMENT);
                let chain = [&self.extras[..], fragment.as_slice(), &[protocol]].concat();
                let ip = Ipv6Header {
                    payload_length: (length + 8 * (chain.len() - 1)) as u16,
                    next_header: IpNumber(chain[0]),
                    hop_limit: self.ttl,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Ipv6Header::default()
                };
                let [high, low] = (self.fragment.unwrap_or(0) << 3 | 1).to_be_bytes();
                let extensions = chain.windows(2).flat_map(|pair| match pair[0] {
                    FRAGMENT => [pair[1], 0, high, low, 0, 0, 0, 9],
                    _ => [pair[1], 0, 1, 4, 0, 0, 0, 0],
                });
                ip.to_bytes().into_iter().chain(extensions).collect()
            }
            _ => unreachable!("both ends have one IP version"),
        }
    }

    fn transport(&self) -> (u8, Vec<u8>) {
        let (from, to, payload) = (self.from, self.to, &self.payload[..]);
        match self.body {
            Body::Tcp { flags, seq } => {
                let mut tcp = TcpHeader::new(from.port(), to.port(), seq, 1000);
                [tcp.fin, tcp.syn, tcp.rst, tcp.ack, tcp.urg] =
                    [FIN, SYN, RST, ACK, URG].map(|flag| flags & flag != 0);
                tcp.checksum = self.tcp_checksum(&tcp);
                (TCP, [&tcp.to_bytes()[..], payload].concat())
            }
            Body::Udp => {
                let udp = UdpHeader::without_ipv4_checksum(from.port(), to.port(), payload.len());
                (UDP, [&udp.unwrap().to_bytes()[..], payload].concat())
            }
            Body::Icmp { kind, protocol, from: sender, to: receiver } => {
                let mut quoted =
                    Self { from: sender, to: receiver, ttl: 9, fragment: None, ..self.clone() };
                quoted.extras.retain(|_| !self.is_ipv6());
                let ports = [sender.port(), receiver.port(), 1, 2].map(u16::to_be_bytes).concat();
                let quote = [&quoted.network(protocol, 1400), &ports, payload].concat();
                let bytes5to8 = 1280_u32.to_be_bytes();
                if let (IpAddr::V6(from), IpAddr::V6(to)) = (from.ip(), to.ip()) {
                    let icmp = Icmpv6Type::Unknown { type_u8: kind, code_u8: 0, bytes5to8 };
                    let icmp = icmp.to_header(from.octets(), to.octets(), &quote).unwrap();
                    return (58, [&icmp.to_bytes()[..], &quote].concat());
                }
                let icmp = Icmpv4Type::Unknown { type_u8: kind, code_u8: 4, bytes5to8 };
                let icmp = etherparse::Icmpv4Header::with_checksum(icmp, &quote);
                (1, [&icmp.to_bytes()[..], &quote].concat())
            }
        }
    }

    /// The checksum that `tcp` should have between this packet's ends.
    pub fn tcp_checksum(&self, tcp: &TcpHeader) -> u16 {
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                tcp.calc_checksum_ipv4_raw(from.octets(), to.octets(), &self.payload)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                tcp.calc_checksum_ipv6_raw(from.octets(), to.octets(), &self.payload)
            }
            _ => unreachable!("both ends have one IP version"),
        }
        .unwrap()
    }

    /// Where the TCP header starts.
    pub fn tcp_offset(&self) -> usize {
        self.bytes().len() - self.payload.len() - 20
    }

    /// What a sender that offloads the checksum leaves in its field.
    pub fn pseudo_sum(&self) -> [u8; 2] {
        let octets = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let length = (20 + self.payload.len() as u16).to_be_bytes();
        let pseudo = [&octets(self.from)[..], &octets(self.to), &[0, TCP], &length].concat();
        checksum(&pseudo).map(|byte| !byte)
    }
}

/// The Internet checksum, as a device that completes one works it out.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    etherparse::checksum::Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}
