//! The forwarder: spreads the service's packets over the back-ends, and leaves all others alone.

#![no_std]
#![no_main]

mod floor;
mod nat;
mod relay;
mod route;
mod table;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use handoff_common::counter::Counter;
use handoff_common::frame::{Frame, Truncated};
use handoff_common::parse::{Problem, Segment};
use handoff_common::rewrite;
use handoff_common::settings::{Hop, Interface};
use handoff_ebpf::packet::XdpFrame;
use handoff_ebpf::{HOPS, SETTINGS, count};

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
    let translate = settings.translate != 0;
    let Some(service) = settings.service_at(&segment.flow.local, segment.flow.local_port) else {
        if translate {
            return nat::reply(&mut frame, &segment, settings, &arrival);
        }
        if settings.service_at(&segment.flow.client, segment.flow.client_port).is_some() {
            count(Counter::ReplyBytes, segment.payload.into());
        }
        return Err(Stop::NotOurs);
    };
    addressed_to(&frame, &arrival)?;
    let slot = table::choose(&segment, settings.seed);
    let hop = HOPS.get(slot.into()).ok_or(Stop::Drop(Counter::NoNextHop))?;
    if segment.quoted != 0 {
        count(Counter::IcmpError, 1);
    }
    if translate {
        nat::request(&mut frame, &segment, hop, service.backend_port)
    } else {
        switch(&mut frame, &segment, hop, &arrival)
    }
}

/// XDP also sees frames that a switch floods, which two forwarders would send to and fro for ever.
/// Nor may the kernel have them: just after the interface's address has changed, it would take them
/// and reset their connections.
#[inline(always)]
fn addressed_to(frame: &XdpFrame, interface: &Interface) -> Result<(), Stop> {
    let (first, second, third) = (frame.read16(0)?, frame.read16(2)?, frame.read16(4)?);
    let own = first == interface.mac[0] && second == interface.mac[1] && third == interface.mac[2];
    // 00:00:5e:00:01:xx and 00:00:5e:00:02:xx are VRRP's virtual routers.
    let vrrp =
        || first == 0 && second == 0x5e00_u16.to_be() && matches!(u16::from_be(third) >> 8, 1 | 2);
    if own || vrrp() { Ok(()) } else { Err(Stop::Drop(Counter::OtherMac)) }
}

/// `l42`: only the MAC addresses change.
#[inline(always)]
fn switch(
    frame: &mut XdpFrame,
    segment: &Segment,
    hop: &Hop,
    arrival: &Interface,
) -> Result<u32, Stop> {
    if hop.interface == 0 {
        return Err(Stop::Drop(Counter::NoNextHop));
    }
    rewrite::macs(frame, &hop.destination, &hop.source)?;
    if hop.interface != arrival.index && route::is_bundle(segment, arrival.mtu) {
        // The relay takes it from here.
        return Ok(XDP_PASS);
    }
    Ok(route::leave(frame, hop.interface))
}
