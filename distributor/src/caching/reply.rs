//! Answers a request from a stored reply: whole, in ranges, or with 304.

use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;

use bytes::BytesMut;
use handoff_cache::space::Millis;

use super::rules::{Head, date, is_any};
use super::stored::Stored;
use crate::client::{Client, Served};
use crate::files::conditions::Selection;
use crate::files::range;
use crate::http::fields::{is, list, put, put_end, put_field, put_length};
use crate::http::{Request, Status};
use crate::stream::Then;

/// A body up to this length is copied behind its head, and leaves in one write.
const MAX_INLINE: usize = 16 * 1024;
/// What this cache is called in `Cache-Status`.
pub const NAME: &str = "handoff";

/// Appends this cache's member of `Cache-Status` (RFC 9211).
pub fn put_status(out: &mut BytesMut, parameters: &str) {
    put(out, &[b"Cache-Status: ", NAME.as_bytes(), b"; ", parameters.as_bytes(), b"\r\n"]);
}

fn select(stored: &Stored, request: &Request) -> Selection {
    if !request.is_conditional() || !(200..300).contains(&stored.code) {
        return Selection::Whole;
    }
    let head = stored.head();
    let (tag, modified) = (head.get("etag"), head.get("last-modified").and_then(date));
    let opaque = |tag| <[u8]>::strip_prefix(tag, b"W/").unwrap_or(tag);
    let matches = |other| other == b"*" || tag.map(opaque) == Some(opaque(other));
    let by_tag = request.values("if-none-match").map(|value| list(value).any(matches));
    let by_date = || {
        let since = date(request.values("if-modified-since").next()?)?;
        Some(modified.or_else(|| date(head.get("date")?))? <= since)
    };
    if by_tag.reduce(|a, b| a || b).or_else(by_date) == Some(true) {
        return Selection::NotModified;
    }
    let current = |value: &[u8]| match date(value) {
        None => value.starts_with(b"\"") && Some(value) == tag,
        given => given == modified,
    };
    let ranged =
        stored.code == 200 && !request.is_head() && request.values("if-range").all(current);
    let wanted = request.values("range").next().filter(|_| ranged);
    match wanted.and_then(|value| range::parse(value, stored.body().len() as u64)) {
        None => Selection::Whole,
        Some(parts) if parts.is_empty() => Selection::Unsatisfiable,
        Some(parts) => Selection::Parts(parts),
    }
}

/// A head with another status, and those of the stored fields that `keep` accepts.
fn restate(out: &mut BytesMut, status: Status, head: Head<'_>, keep: impl Fn(&[u8]) -> bool) {
    put(out, &[b"HTTP/1.1 ", status.text().as_bytes(), b"\r\n"]);
    head.copy_fields(out, keep);
}

/// Some bytes of ours, and then some of the body.
type Stretch<'a> = (BytesMut, &'a [u8]);

/// Writes the head as far as its length, and gives the status and the body.
fn compose<'a>(
    stored: &'a Stored,
    request: &Request,
    out: &mut BytesMut,
) -> (u16, Vec<Stretch<'a>>) {
    let (head, body) = (stored.head(), stored.body());
    let part = |out: &mut BytesMut, Range { start, end }: Range<u64>| {
        let _ = write!(out, "Content-Range: bytes {start}-{}/{}\r\n", end - 1, body.len());
        &body[start as usize..end as usize]
    };
    match select(stored, request) {
        Selection::Whole | Selection::Failed => {
            out.extend_from_slice(head.0);
            (stored.code, vec![(BytesMut::new(), body)])
        }
        Selection::NotModified => {
            let of_body = ["content-type", "content-encoding", "content-language"];
            restate(out, Status::NOT_MODIFIED, head, |name| !is_any(name, &of_body));
            (304, Vec::new())
        }
        Selection::Unsatisfiable => {
            restate(out, Status::RANGE_NOT_SATISFIABLE, head, |name| is(name, "date"));
            let _ = write!(out, "Content-Range: bytes */{}\r\n", body.len());
            (416, Vec::new())
        }
        Selection::Parts(mut parts) if parts.len() == 1 => {
            restate(out, Status::PARTIAL_CONTENT, head, |name| !is(name, "content-range"));
            (206, vec![(BytesMut::new(), part(out, parts.remove(0)))])
        }
        Selection::Parts(parts) => {
            // Unpredictable, so that no body can be made to contain it.
            let boundary = format!("{:016x}", RandomState::new().hash_one(()));
            let of_part = ["content-type", "content-range"];
            restate(out, Status::PARTIAL_CONTENT, head, |name| !is_any(name, &of_part));
            let _ = write!(out, "Content-Type: multipart/byteranges; boundary={boundary}\r\n");
            let with_head = |range| {
                let mut before = BytesMut::from(&format!("\r\n--{boundary}\r\n")[..]);
                head.copy_fields(&mut before, |name| is(name, "content-type"));
                let bytes = part(&mut before, range);
                before.extend_from_slice(b"\r\n");
                (before, bytes)
            };
            let end = (format!("\r\n--{boundary}--\r\n")[..].into(), &body[..0]);
            (206, parts.into_iter().map(with_head).chain([end]).collect())
        }
    }
}

/// Consumes `request`, which has no body, and answers it. `did` goes into `Cache-Status`.
pub async fn send(
    client: &mut Client,
    request: &Request,
    (stored, now): (&Stored, Millis),
    did: &str,
) -> Served {
    client.consume_head(request);
    let inline = if stored.body().len() <= MAX_INLINE { stored.body().len() } else { 0 };
    let mut out = BytesMut::with_capacity(stored.head().0.len() + 192 + inline);
    let (status, mut stretches) = compose(stored, request, &mut out);
    let length = |all: &[Stretch<'_>]| all.iter().map(|it| (it.0.len() + it.1.len()) as u64).sum();
    if status != 204 && status != 304 {
        put_length(&mut out, length(&stretches));
    }
    put_field(&mut out, b"Age", itoa::Buffer::new().format(stored.age(now) / 1000).as_bytes());
    put_status(&mut out, did);
    let keep_alive = client.persists(request);
    put_end(&mut out, keep_alive, request.is_http_11());
    if request.is_head() {
        stretches.clear();
    }
    let served = Served { keep_alive, body_bytes: length(&stretches), status };
    client.long.before(Some(served.body_bytes));
    match write(client, out, &stretches, keep_alive).await {
        Ok(()) => client.complete(request, true, served),
        Err(_) => client.abort(Served { body_bytes: 0, ..served }),
    }
}

async fn write(
    client: &Client,
    mut out: BytesMut,
    stretches: &[Stretch<'_>],
    keep_alive: bool,
) -> io::Result<()> {
    for (index, (before, bytes)) in stretches.iter().enumerate() {
        out.extend_from_slice(before);
        if bytes.len() <= MAX_INLINE {
            out.extend_from_slice(bytes);
            continue;
        }
        client.stream.write_all(&out, Then::More, client.timeouts.io).await?;
        if index + 1 == stretches.len() {
            return client.send_last(bytes, keep_alive).await;
        }
        client.stream.write_all(bytes, Then::More, client.timeouts.io).await?;
        out.clear();
    }
    client.send_last(&out, keep_alive).await
}
