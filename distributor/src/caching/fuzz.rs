//! The entry for fuzzers.

use handoff_cache::global::{Global, Settings};

use super::rules::{self, Head, Unstated, Wishes};
use super::stored::Variants;
use crate::http::RequestReader;

/// Reads `data` as a request, as a reply's head, and as a peer's call and answer. Panics only on a
/// bug.
pub fn fuzz(data: &[u8]) {
    let request = RequestReader::default().read(&mut data.into()).ok().flatten();
    let (wishes, head) = (request.as_ref().map(Wishes::of).unwrap_or_default(), Head(data));
    if let Some(lifetime) = rules::lifetime(200, head, &wishes, Unstated::Heuristic(1000)) {
        assert!(lifetime >= 0 && head.get("set-cookie").is_none());
        wishes.accept(rules::initial_age(head, 1, 1 << 30), lifetime);
    }
    assert!(rules::same_site(data, b"a.test").is_none_or(|target| target.starts_with(b"/")));

    let (me, peer) = ([10, 0, 0, 1].into(), [10, 0, 0, 2].into());
    let settings = Settings { cooperate: true, chances: 2, ..Settings::default() };
    let mut global = Global::<Variants>::new(me, 1, settings);
    global.set_members([me, peer]);
    if let Ok(call) = postcard::from_bytes(data) {
        global.answer(call, 1);
    }
    global.hear(peer, postcard::from_bytes(data).ok(), 2);
    global.tick(100_000);
}
