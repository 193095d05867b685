//! The least that a forwarder could do, for the benchmark to compare with. It is never attached.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_TX};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use handoff_common::flow::{Address, FlowKey};
use handoff_common::rewrite::Mac;

use crate::table::FLOWS;

/// An untagged IPv4 packet without options, as far as its ports.
#[repr(C, packed(2))]
struct Headers {
    macs: [Mac; 2],
    unread: [u16; 7],
    addresses: [u32; 2],
    ports: [u16; 2],
}

/// Looks the flow up, and swaps the MAC addresses.
#[xdp]
fn handoff_floor(context: XdpContext) -> u32 {
    if context.data() + size_of::<Headers>() > context.data_end() {
        return XDP_PASS;
    }
    // SAFETY: the bounds were just checked, and an XDP program owns its buffer.
    let headers = unsafe { &mut *(context.data() as *mut Headers) };
    let ([client, local], [client_port, local_port]) =
        ({ headers.addresses }.map(Address::v4), headers.ports);
    if FLOWS.get_ptr(FlowKey { client, local, client_port, local_port }).is_none() {
        return XDP_PASS;
    }
    headers.macs = [headers.macs[1], headers.macs[0]];
    XDP_TX
}
