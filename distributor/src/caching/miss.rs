//! Gets a reply that the cache lacks: from a peer's memory, through the home, or from the origin.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::time::Duration;

use bytes::BytesMut;
use handoff_cache::global::{Arrival, Step};
use handoff_cache::space::{Millis, Ticket};

use super::block::Room;
use super::reply::{self, NAME, put_status};
use super::rules::{self, Head, is_any};
use super::shared::{Event, Flight, Landing};
use super::stored::{Body, Stored, Variants};
use super::{Absent, Caching, LOAD, Sources, Wanted};
use crate::client::{Client, Served};
use crate::files::Files;
use crate::http::fields::{self, is, put_field};
use crate::http::reply::ReplyHead;
use crate::upstream::{Tap, Tapped};
use crate::worker::Delivery;

/// How long requests for a URL go their own ways after a reply that could not be stored.
const MARK: Millis = 30_000;
/// How often a load looks whether its home still answers.
const HOME_CHECK: Duration = Duration::from_millis(50);

pub(super) struct Miss<'a> {
    caching: &'a Caching,
    wanted: &'a Wanted<'a>,
    why: &'static str,
    stale: Option<Stored>,
    ticket: Ticket,
    flight: Cell<Option<Flight<'a>>>,
    /// The client's conditions and range are left out, to get a reply that can be stored.
    whole: bool,
    through_home: bool,
    arrival: Cell<Arrival>,
}

/// A reply for the client, what it counts as, and its `Cache-Status`.
type Got = (Stored, Event, String);

impl<'a> Miss<'a> {
    pub fn new(caching: &'a Caching, wanted: &'a Wanted<'a>, absent: Absent<'a>) -> Self {
        let Absent { why, stale, ticket, flight, marked, through_home } = absent;
        let (flight, arrival) = (Cell::new(flight), Cell::new(Arrival::Missed(0)));
        Self { caching, wanted, why, stale, ticket, flight, whole: !marked, through_home, arrival }
    }

    pub async fn serve(self, from: &impl Sources, client: &mut Client) -> Served {
        match self.get(from, client).await {
            Ok((stored, event, did)) => {
                self.caching.count(self.wanted, event);
                let (request, now) = (self.wanted.asker.request, self.caching.cache().clock.now());
                drop(self);
                reply::send(client, request, (&stored, now), &did).await
            }
            Err(served) => {
                if served.status != 0 {
                    self.land(Landing::Alone);
                }
                served
            }
        }
    }

    /// With `Err`, the client has been answered.
    async fn get(&self, from: &impl Sources, client: &mut Client) -> Result<Got, Served> {
        let request = self.wanted.asker.request;
        let home = match self.search().await {
            Ok(stored) => {
                self.keep(&stored, self.arrival.get());
                return Ok((stored, Event::PeerHit, "hit; detail=peer".into()));
            }
            Err(home) => home.filter(|_| self.through_home),
        };
        let mut passed = false;
        if let Some((home, peer)) = home.and_then(|home| Some((home, from.peer(home)?))) {
            let fetch = Fetch::new(self, Some(home));
            match peer.fetch(client, request, &fetch).await {
                Ok(Tapped::Served(served)) => return Err(served),
                Ok(Tapped::Kept(kept)) => return Ok(fetch.finish(*kept)),
                Ok(Tapped::Declined) | Err(_) => passed = fetch.passed.get(),
            }
        }
        let got = match from.origin() {
            _ if passed => None,
            Delivery::Files(files) => self.read(files),
            Delivery::Upstream(upstream) => {
                let fetch = Fetch::new(self, None);
                match from.ask(upstream, client, request, &fetch).await {
                    Ok(Tapped::Served(served)) => return Err(served),
                    Ok(Tapped::Kept(kept)) => Some(fetch.finish(*kept)),
                    Ok(Tapped::Declined) => None,
                    Err(error) => {
                        self.caching.count(self.wanted, Event::Miss);
                        // First, since the other node may ask this one, as the object's home.
                        self.land(Landing::Alone);
                        let elsewhere = from.elsewhere(upstream, client, request, Some(error));
                        return Err(Box::pin(elsewhere).await);
                    }
                }
            }
        };
        if let Some(got) = got {
            return Ok(got);
        }
        self.land(Landing::Alone);
        self.caching.count(self.wanted, Event::Miss);
        Err(self.caching.forward(from, client, request, self.why).await)
    }

    /// Looks in the peers' memory. Otherwise gives the home that could load the object.
    async fn search(&self) -> Result<Stored, Option<IpAddr>> {
        let Wanted { asker, id, ref wishes, for_peer } = *self.wanted;
        let never_fresh = self.stale.as_ref().is_some_and(|stale| stale.lifetime == 0);
        if for_peer || !self.whole || wishes.reload || never_fresh {
            return Err(None);
        }
        let (mut search, mut step) = self.caching.with(|state, now| state.global.search(id, now));
        loop {
            self.arrival.set(search.arrival());
            step = match step {
                Step::Ask(peer, ask) => search.next(self.caching.ask(peer, ask).await),
                Step::Load(home) => return Err(home),
                Step::Found(variants) => {
                    let now = self.caching.cache().clock.now();
                    let found = variants.select(asker).filter(|found| found.satisfies(wishes, now));
                    return found.cloned().ok_or(search.home());
                }
            };
        }
    }

    fn read(&self, files: &Files) -> Option<Got> {
        let cache = self.caching.cache();
        let file = files.whole(self.wanted.asker.request);
        let Some(file) = file.filter(|file| file.size() <= cache.config.max_object()) else {
            self.pass(true);
            return None;
        };
        let (head, born) = (file.head(), cache.clock.now());
        let same = |stale: &&Stored| stale.head().get("etag") == Head(&head).get("etag");
        let bytes;
        let (body, source) = match self.stale.as_ref().filter(same) {
            Some(stale) => (Body::Of(stale), Event::Revalidated),
            None if Room::default().grow(file.size(), cache.body_limit()) => {
                bytes = file.read().ok()?;
                (Body::New(&bytes), Event::Miss)
            }
            None => return None,
        };
        Some(self.take((200, Head(&head), body), born, source, source == Event::Miss))
    }

    /// Stores a whole reply if it may be, and shares it with those who wait. `new` says that the
    /// origin has just sent this body.
    fn take(&self, reply: (u16, Head<'_>, Body<'_>), born: Millis, event: Event, new: bool) -> Got {
        let ((code, head, body), cache) = (reply, self.caching.cache());
        let lifetime = rules::lifetime(code, head, &self.wanted.wishes, cache.unstated);
        let lifetime = lifetime.filter(|_| body.bytes().len() as u64 <= cache.config.max_object());
        let stored =
            Stored::new(code, head, body, [born, lifetime.unwrap_or(0)], self.wanted.asker);
        let changed = new && self.stale.as_ref().is_some_and(|old| old.body() != stored.body());
        let kept = match lifetime {
            Some(_) => {
                self.keep(&stored, if changed { Arrival::Changed } else { self.arrival.get() })
            }
            None => {
                self.pass(true);
                false
            }
        };
        let did = match event {
            Event::PeerHit => "hit; detail=peer".into(),
            Event::Revalidated => format!("{}; fwd-status=304", self.why),
            _ => format!("{}{}", self.why, if kept { "; stored" } else { "" }),
        };
        (stored, event, did)
    }

    fn keep(&self, stored: &Stored, arrival: Arrival) -> bool {
        let (id, room) = (self.wanted.id, self.caching.cache().config.max_object());
        let kept = self.caching.with(|state, now| {
            state.unmark(id);
            let variants = Variants::with(stored.clone(), state.global.peek(id), room);
            state.global.put(id, variants, self.ticket, arrival, now)
        });
        self.land(Landing::Object(stored.clone()));
        kept
    }

    /// Lets those who wait go their own ways. `lasting` says that the next reply will be no better.
    fn pass(&self, lasting: bool) {
        if lasting {
            self.caching.with(|state, now| {
                state.mark(self.wanted.id, now + MARK);
                if self.stale.is_some() {
                    state.global.remove(self.wanted.id, now);
                }
            });
        }
        self.land(Landing::Alone);
    }

    fn land(&self, landing: Landing) {
        if let Some(flight) = self.flight.take() {
            flight.land(landing);
        }
    }
}

/// One exchange for a miss, with the origin or with `home`.
struct Fetch<'a, 'm> {
    miss: &'a Miss<'m>,
    home: Option<IpAddr>,
    adds: BytesMut,
    /// The stale reply whose validators were sent.
    validated: Option<&'a Stored>,
    asked: Millis,
    born: Cell<Millis>,
    room: RefCell<Room>,
    /// Only a passing lack of memory kept the reply out.
    crowded: Cell<bool>,
    /// The server's reply could not be stored.
    passed: Cell<bool>,
}

impl<'a, 'm> Fetch<'a, 'm> {
    fn new(miss: &'a Miss<'m>, home: Option<IpAddr>) -> Self {
        let mut adds = BytesMut::new();
        let stale = miss.stale.as_ref().filter(|stale| miss.whole && stale.code == 200);
        for (from, to) in [("etag", "If-None-Match"), ("last-modified", "If-Modified-Since")] {
            if let Some(value) = stale.and_then(|stale| stale.head().get(from)) {
                put_field(&mut adds, to.as_bytes(), value);
            }
        }
        let validated = stale.filter(|_| !adds.is_empty());
        if home.is_some() {
            put_field(&mut adds, LOAD.as_bytes(), b"1");
        }
        let asked = miss.caching.cache().clock.now();
        let (born, room, crowded, passed) = Default::default();
        Self { miss, home, adds, validated, asked, born, room, crowded, passed }
    }

    /// Takes the home's `Cache-Status` out of its reply, and gives that.
    fn home_did(&self, lines: &mut BytesMut) -> Option<String> {
        self.home?;
        let last = Head(lines).lines().filter(|line| line.starts_with(b"Cache-Status: ")).last()?;
        let did = str::from_utf8(fields::split(last)?.1).ok()?.strip_prefix(NAME)?.to_owned();
        let start = last.as_ptr().addr() - lines.as_ptr().addr();
        *lines = [&lines[..start], &lines[start + last.len()..]].concat()[..].into();
        Some(did)
    }

    fn finish(&self, (mut reply, body): (ReplyHead, BytesMut)) -> Got {
        let home_did = self.home_did(&mut reply.lines).unwrap_or_default();
        let validated = self.validated.filter(|_| reply.code == 304);
        let event = match validated {
            _ if home_did.contains("hit") => Event::PeerHit,
            _ if home_did.contains("collapsed") => Event::Collapsed,
            Some(_) => Event::Revalidated,
            None => Event::Miss,
        };
        let (head, born) = (Head(&reply.lines), self.born.get());
        if let Some(stale) = validated {
            let head = stale.head().refreshed(head);
            return self.miss.take((stale.code, Head(&head), Body::Of(stale)), born, event, false);
        }
        self.miss.take((reply.code, head, Body::New(&body)), born, event, self.home.is_none())
    }
}

impl Tap for Fetch<'_, '_> {
    fn hides(&self, name: &[u8]) -> bool {
        let conditions = ["range", "if-range", "if-none-match", "if-modified-since"];
        is(name, LOAD) || (self.miss.whole && is_any(name, &conditions))
    }

    fn adds(&self) -> &[u8] {
        &self.adds
    }

    async fn wants(&self, reply: &ReplyHead) -> bool {
        let (cache, head) = (self.miss.caching.cache(), Head(&reply.lines));
        let now = cache.clock.now();
        self.born.set(now - rules::initial_age(head, now - self.asked, fields::now()));
        (reply.code == 304 && self.validated.is_some())
            || rules::lifetime(reply.code, head, &self.miss.wanted.wishes, cache.unstated).is_some()
    }

    fn has_room(&self, bytes: u64) -> bool {
        let cache = self.miss.caching.cache();
        if bytes > cache.config.max_object() {
            return false;
        }
        self.crowded.set(!self.room.borrow_mut().grow(bytes, cache.body_limit()));
        !self.crowded.get()
    }

    fn passes(&self, reply: &mut ReplyHead) -> bool {
        self.room.take();
        // The home's own server may be down while ours is not.
        if self.home.is_some() && self.home_did(&mut reply.lines).is_none() && reply.code >= 500 {
            return false;
        }
        self.passed.set(true);
        // A 206 or 304 answers the client's own conditions, and says nothing of the whole.
        self.miss.pass(reply.code < 500 && !matches!(reply.code, 206 | 304) && !self.crowded.get());
        // The client wanted a part, and must not be sent all of something large.
        if self.miss.whole && self.miss.wanted.wishes.has_range && reply.code == 200 {
            return false;
        }
        self.miss.caching.count(self.miss.wanted, Event::Miss);
        put_status(&mut reply.lines, self.miss.why);
        true
    }

    fn has_fallback(&self) -> bool {
        self.home.is_some()
    }

    async fn gives_up(&self) {
        let Some(home) = self.home else { return std::future::pending().await };
        while self.miss.caching.cache().lock().global.homes().is_up(home) {
            tokio::time::sleep(HOME_CHECK).await;
        }
    }
}
