//! Stored replies, and the memory that their bodies take.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use handoff_cache::space::{Id, Millis, Object};
use serde::{Deserialize, Serialize};

use super::rules::{Head, Wishes, is_any};
use crate::http::Request;
use crate::http::fields::list;

/// The most replies kept for one URL.
const MAX_VARIANTS: usize = 16;
/// What a reply takes beside its head and body: its slot, its place in the policy's order, and the
/// allocator's share.
const OVERHEAD: u64 = 448;

/// The bytes of all bodies in this process: stored, arriving, or evicted and still being sent.
static IN_BODIES: AtomicU64 = AtomicU64::new(0);

/// Bytes that count among those of all bodies while it exists.
#[derive(Default)]
pub struct Room(u64);

impl Room {
    /// Grows to `bytes`, unless all bodies together would then pass `limit`.
    pub fn grow(&mut self, bytes: u64, limit: u64) -> bool {
        let more = bytes.saturating_sub(self.0);
        self.0 += more;
        IN_BODIES.fetch_add(more, Relaxed) + more <= limit || more == 0
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        IN_BODIES.fetch_sub(self.0, Relaxed);
    }
}

struct Counted {
    bytes: Box<[u8]>,
    _room: Room,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A body whose memory is counted until its last user lets go.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Bytes")]
pub struct Body(pub Bytes);

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        let mut room = Room::default();
        room.grow(bytes.len() as u64, u64::MAX);
        Self(Bytes::from_owner(Counted { bytes: Vec::from(bytes).into(), _room: room }))
    }
}

/// Whom a reply is for, beyond its URL's name.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub request: &'a Request,
    pub secure: bool,
}

impl Asker<'_> {
    /// A digest of the scheme, the exact host, and the fields that `vary` names, as the origin sees
    /// them. So no user's fields are stored or sent to peers.
    pub fn selector(self, vary: &[u8]) -> Id {
        let mut text = self.request.host().to_ascii_lowercase();
        text.push(if self.secure { b' ' } else { b'\t' });
        // Servers build links and redirects from these, and seldom say so in `Vary`.
        let always = ["x-forwarded-host", "x-forwarded-proto"].map(str::as_bytes);
        for name in list(vary).chain(always.into_iter().take(if self.secure { 1 } else { 2 })) {
            let fields = self.request.end_to_end_fields();
            for (_, value) in fields.filter(|field| field.0.eq_ignore_ascii_case(name)) {
                text.extend_from_slice(value);
                text.push(b',');
            }
            text.push(b'\n');
        }
        Id::of(&text)
    }
}

/// One whole reply.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stored {
    pub code: u16,
    /// Without `Age` and the fields that frame a message.
    head: Bytes,
    pub body: Body,
    /// When its age was 0.
    born: Millis,
    pub lifetime: Millis,
    /// The names in `Vary`.
    pub vary: Bytes,
    selector: Id,
}

impl Stored {
    pub fn new(
        code: u16,
        head: Head<'_>,
        body: Body,
        times: [Millis; 2],
        asker: Asker<'_>,
    ) -> Self {
        let vary = head.values("vary").collect::<Vec<_>>().join(&b',');
        let kept = |name: &[u8]| !is_any(name, &["age", "content-length", "trailer"]);
        let [born, lifetime] = times;
        let (selector, head) = (asker.selector(&vary), head.filtered(kept).into_boxed_slice());
        Self { code, head: head.into(), body, born, lifetime, vary: vary.into(), selector }
    }

    pub fn head(&self) -> Head<'_> {
        Head(&self.head)
    }

    pub fn age(&self, now: Millis) -> Millis {
        now.saturating_sub(self.born).max(0)
    }

    pub fn is_for(&self, asker: Asker<'_>) -> bool {
        asker.selector(&self.vary) == self.selector
    }

    pub fn satisfies(&self, wishes: &Wishes, now: Millis) -> bool {
        wishes.accept(self.age(now), self.lifetime)
    }

    fn size(&self) -> u64 {
        (self.head.len() + self.body.0.len() + self.vary.len()) as u64 + OVERHEAD
    }
}

/// The replies for one URL, newest first. They are stored, purged and lent together.
#[derive(Clone, Serialize, Deserialize)]
pub struct Variants(Box<[Stored]>);

impl Variants {
    /// `new`, and as many of the `old` ones that it does not replace as fit in `room`.
    pub fn with(new: Stored, old: Option<&Self>, room: u64) -> Self {
        let mut size = new.size();
        let others = old.iter().flat_map(|old| old.0.iter());
        let others = others.filter(|old| old.vary == new.vary && old.selector != new.selector);
        let others = others.take(MAX_VARIANTS - 1).take_while(|old| {
            size += old.size();
            size <= room
        });
        let others: Vec<_> = others.cloned().collect();
        Self([new].into_iter().chain(others).collect())
    }

    /// The names that tell them apart.
    pub fn vary(&self) -> &[u8] {
        self.0.first().map_or(b"", |newest| &newest.vary)
    }

    pub fn find(&self, selector: Id) -> Option<&Stored> {
        self.0.iter().find(|stored| stored.selector == selector)
    }

    pub fn select(&self, asker: Asker<'_>) -> Option<&Stored> {
        self.find(asker.selector(self.vary()))
    }
}

impl Object for Variants {
    const SLOT_SIZE: u64 = 128;

    fn size(&self) -> u64 {
        self.0.iter().map(Stored::size).sum()
    }

    fn expires(&self) -> Millis {
        let end = |stored: &Stored| stored.born.saturating_add(stored.lifetime);
        self.0.iter().map(end).max().unwrap_or(Millis::MIN)
    }

    fn shift(&mut self, by: Millis) {
        self.0.iter_mut().for_each(|stored| stored.born = stored.born.saturating_add(by));
    }
}
