//! Picks a packet's back-end: by the flow table, or else by the Maglev table.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use handoff_common::counter::Counter;
use handoff_common::flow::FlowKey;
use handoff_common::forwarder::{MaglevTable, RecentSyns, SYN_BUCKETS, Steering, maglev_index};
use handoff_common::parse::Segment;
use handoff_ebpf::count;

/// Only user space adds entries, so no flood can fill it. It is sized when loaded.
#[map(name = "flows_v1")]
pub static FLOWS: HashMap<FlowKey, Steering> = HashMap::with_max_entries(1, 0);

#[map(name = "maglev_v1")]
static MAGLEV: Array<MaglevTable> = Array::with_max_entries(1, 0);

#[map(name = "syns_v1")]
static SYNS: Array<RecentSyns> = Array::with_max_entries(SYN_BUCKETS, 0);

/// The slot of the hop that gets this segment.
#[inline(always)]
pub fn choose(segment: &Segment, seed: u64) -> u16 {
    if let Some(hop) = steered(segment, seed) {
        count(Counter::TableHit, 1);
        return hop;
    }
    count(Counter::TableMiss, 1);
    let hash = segment.flow.hash(seed);
    if segment.opens()
        && let Some(recent) = SYNS.get_ptr_mut(RecentSyns::index(hash))
    {
        // SAFETY: the pointer is to a map value, and racing writers store whole slots.
        unsafe { (*recent).note(hash, segment.seq) };
    }
    // The verifier cannot bound a product, and the compiler would drop a check that it can prove.
    let index = maglev_index(hash);
    // SAFETY: a read of a local variable.
    let index = unsafe { core::ptr::read_volatile(&index) };
    MAGLEV.get(0).and_then(|table| table.get(index)).copied().unwrap_or(0)
}

#[inline(always)]
fn steered(segment: &Segment, seed: u64) -> Option<u16> {
    // SAFETY: map values stay allocated while a program runs; racing writers store whole fields.
    let steering = unsafe { &mut *FLOWS.get_ptr_mut(&segment.flow)? };
    let stale = if segment.opens() {
        segment.seq != steering.client_isn
    } else if steering.unchecked != 0 {
        let hash = segment.flow.hash(seed);
        let stale =
            SYNS.get(RecentSyns::index(hash)).is_some_and(|recent| recent.outdate(hash, steering));
        steering.unchecked = stale.into();
        stale
    } else {
        false
    };
    if stale {
        count(Counter::StaleEntry, 1);
        let _ = FLOWS.remove(&segment.flow);
        return None;
    }
    Some(steering.hop)
}
