//! The forwarder: spreads the service's packets over the back-ends, and leaves all others alone.

#![no_std]
#![no_main]

mod route;
mod table;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use handoff_common::counter::Counter;
use handoff_common::flow::Address;
use handoff_common::frame::{Frame, Truncated};
use handoff_common::parse::{ETHERNET_HEADER, Problem, Segment};
use handoff_common::rewrite;
use handoff_common::settings::{Interface, MAX_HOPS, Settings};
use handoff_ebpf::packet::XdpFrame;
use handoff_ebpf::{HOPS, SETTINGS, count};

/// The addresses whose replies are translated.
#[map(name = "backends_v1")]
static BACKENDS: HashMap<Address, u8> = HashMap::with_max_entries(2 * MAX_HOPS, 0);

/// Why a packet is not forwarded.
#[derive(Clone, Copy)]
enum Stop {
    /// It is the host's own business.
    NotOurs,
    /// It is the service's, and cannot go on.
    Drop(Counter),
}

impl From<Truncated> for Stop {
    #[inline(always)]
    fn from(_: Truncated) -> Self {
        Self::Drop(Counter::Malformed)
    }
}

#[xdp(frags)]
fn handoff_forward(context: XdpContext) -> u32 {
    match forward(&context) {
        Ok(action) => action,
        Err(Stop::NotOurs) => XDP_PASS,
        Err(Stop::Drop(reason)) => {
            let total = count(reason, 1);
            // Powers of two keep a flood out of the log.
            if reason == Counter::NoNextHop && total & total.wrapping_sub(1) == 0 {
                warn!(
                    &context,
                    "dropping packets for a back-end with no known next hop ({} on this CPU)",
                    total
                );
            }
            XDP_DROP
        }
    }
}

/// Does nothing. A veth takes natively forwarded frames only while it has a program itself.
#[xdp(frags)]
fn handoff_pass(_: XdpContext) -> u32 {
    XDP_PASS
}

#[inline(always)]
fn forward(context: &XdpContext) -> Result<u32, Stop> {
    let settings = SETTINGS.get(0).ok_or(Stop::NotOurs)?;
    let mut frame = XdpFrame(context);
    let arrival = settings.interface(context.ingress_ifindex() as u32).ok_or(Stop::NotOurs)?;
    if addressed_to(&frame, &arrival) != Ok(true) {
        return Err(Stop::NotOurs);
    }
    let mut segment = Segment::default();
    match segment.read(&frame) {
        Ok(()) => {}
        Err(Problem::Unreadable(why))
            if settings.service(|vip| vip.address == segment.flow.local).is_some() =>
        {
            return Err(Stop::Drop(why));
        }
        Err(_) => return Err(Stop::NotOurs),
    }
    match settings.service_at(&segment.flow.local, segment.flow.local_port) {
        Some(service) => inbound(&mut frame, &segment, settings, service.backend_port),
        None if segment.quoted == 0 => reply(&mut frame, &segment, settings, arrival.mtu),
        None => Err(Stop::NotOurs),
    }
}

/// XDP also sees frames that a switch floods. Two forwarders would send those to and fro for ever.
#[inline(always)]
fn addressed_to(frame: &XdpFrame, interface: &Interface) -> Result<bool, Truncated> {
    let (first, second, third) = (frame.read16(0)?, frame.read16(2)?, frame.read16(4)?);
    let own = first == interface.mac[0] && second == interface.mac[1] && third == interface.mac[2];
    // 00:00:5e:00:01:xx and 00:00:5e:00:02:xx are VRRP's virtual routers.
    Ok(own
        || (first == 0
            && second == 0x5e00_u16.to_be()
            && matches!(u16::from_be(third) >> 8, 1 | 2)))
}

#[inline(always)]
fn inbound(
    frame: &mut XdpFrame,
    segment: &Segment,
    settings: &Settings,
    port: u16,
) -> Result<u32, Stop> {
    let translate = settings.translate != 0;
    if translate && segment.network != ETHERNET_HEADER {
        return Err(Stop::Drop(Counter::Vlan));
    }
    let hop = HOPS
        .get(table::choose(segment, settings.seed).into())
        .ok_or(Stop::Drop(Counter::NoNextHop))?;
    if segment.quoted != 0 {
        count(Counter::IcmpError, 1);
    }
    if !translate {
        if hop.interface == 0 {
            return Err(Stop::Drop(Counter::NoNextHop));
        }
        rewrite::macs(frame, &hop.destination, &hop.source)?;
        return Ok(route::leave(frame, hop.interface));
    }
    let backend = hop.address(segment.ipv6).ok_or(Stop::Drop(Counter::NoNextHop))?;
    rewrite::destination(frame, segment, backend, port)?;
    let next = route::look_up(frame, segment, &segment.flow.client, backend);
    route::take(frame, segment, &next)
}

/// Handles a TCP segment that is not for the service, but may be from it.
#[inline(always)]
fn reply(
    frame: &mut XdpFrame,
    segment: &Segment,
    settings: &Settings,
    arrival_mtu: u16,
) -> Result<u32, Stop> {
    let (sender, port) = (&segment.flow.client, segment.flow.client_port);
    if settings.translate == 0 {
        if settings.service_at(sender, port).is_some() {
            count(Counter::ReplyBytes, segment.payload.into());
        }
        return Err(Stop::NotOurs);
    }
    let service = settings.service(|service| service.backend_port == port).ok_or(Stop::NotOurs)?;
    BACKENDS.get_ptr(sender).ok_or(Stop::NotOurs)?;
    if segment.network != ETHERNET_HEADER {
        return Err(Stop::Drop(Counter::Vlan));
    }
    let next = route::look_up(frame, segment, &service.address, &segment.flow.local);
    // The kernel tells the sender of a packet that does not fit, so that must still be the back-end.
    // A packet above the arrival's MTU is several segments in one buffer, which the kernel splits.
    if next.too_big() && segment.length <= arrival_mtu.into() {
        return Err(Stop::NotOurs);
    }
    count(Counter::ReplyBytes, segment.payload.into());
    rewrite::source(frame, segment, &service.address, service.port)?;
    route::take(frame, segment, &next)
}
