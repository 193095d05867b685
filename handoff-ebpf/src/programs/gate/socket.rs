//! Asks this host's TCP whether it knows a segment's connection.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, BPF_TCP_LISTEN, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_tcp_check_syncookie};
use handoff_common::flow::FlowKey;
use handoff_common::parse::Segment;
use handoff_ebpf::packet::TcFrame;

/// The IPv4 form of the kernel's `struct bpf_sock_tuple`. A flow key is the IPv6 form.
#[repr(C)]
struct Tuple4([u32; 2], [u16; 2]);

/// Whether the segment belongs to a socket here, or would make one by its SYN cookie.
#[inline(always)]
pub fn exists(frame: &TcFrame, segment: &Segment) -> bool {
    let socket = find(frame, &segment.flow, segment.ipv6);
    if socket.is_null() {
        return false;
    }
    // SAFETY: the look-up returned a socket, which stays valid until it is released.
    unsafe {
        let known = (*socket).state != BPF_TCP_LISTEN || has_cookie(frame, segment, socket);
        bpf_sk_release(socket.cast());
        known
    }
}

/// The flow's socket, or else a listener for it, or null. The caller must release it.
#[inline(always)]
pub fn find(frame: &TcFrame, flow: &FlowKey, ipv6: bool) -> *mut bpf_sock {
    if ipv6 {
        look_up(frame, flow)
    } else {
        look_up(
            frame,
            &Tuple4([flow.client.0[3], flow.local.0[3]], [flow.client_port, flow.local_port]),
        )
    }
}

#[inline(always)]
fn look_up<T>(frame: &TcFrame, tuple: &T) -> *mut bpf_sock {
    let tuple = core::ptr::from_ref(tuple).cast_mut().cast();
    // SAFETY: the helper only reads the tuple, whose size tells it the family.
    unsafe {
        bpf_skc_lookup_tcp(
            frame.0.skb.skb.cast(),
            tuple,
            size_of::<T>() as u32,
            BPF_F_CURRENT_NETNS as u64,
            0,
        )
    }
}

#[inline(always)]
fn has_cookie(frame: &TcFrame, segment: &Segment, listener: *mut bpf_sock) -> bool {
    // Forty bytes hold either IP header; behind an IPv4 header comes at least TCP's.
    let (Ok(mut ip), Ok(mut tcp)) =
        (frame.0.load::<[u32; 10]>(segment.network), frame.0.load::<[u32; 5]>(segment.transport))
    else {
        return false;
    };
    // SAFETY: the socket is held, and both buffers have the lengths given.
    segment.quoted == 0
        && unsafe {
            bpf_tcp_check_syncookie(
                listener.cast(),
                ip.as_mut_ptr().cast(),
                40,
                tcp.as_mut_ptr().cast(),
                20,
            )
        } == 0
}
