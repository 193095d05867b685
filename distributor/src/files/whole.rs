//! A file as the cache takes it: a head, and then all of its bytes.

use std::io;
use std::os::unix::fs::FileExt;

use bytes::BytesMut;

use super::{Files, Found, Page};
use crate::client::{Client, Served};
use crate::http::fields::{self, put_field};
use crate::http::{Request, Status};

/// An open file.
pub(crate) struct Whole(Found);

impl Files {
    /// The file that `request` names, if it would get one.
    pub(crate) fn whole(&self, request: &Request) -> Option<Whole> {
        self.find(request).ok().map(Whole)
    }

    /// [`Self::serve`] with one more field, which a page that has one of its own goes without.
    pub(crate) async fn serve_with(
        &self,
        client: &mut Client,
        request: &Request,
        field: (&str, &[u8]),
    ) -> Served {
        let prepared =
            (!request.has_body()).then(|| self.prepare(request, client.persists(request)));
        match prepared {
            Some(Ok(mut reply)) => {
                client.consume_head(request);
                reply.add_field(field.0, field.1);
                reply.send(client, request, true).await
            }
            Some(Err(Page(status, None))) => {
                client.consume_head(request);
                client.send_page(request, true, status, Some(field)).await
            }
            _ => self.serve(client, request).await,
        }
    }
}

impl Whole {
    pub fn size(&self) -> u64 {
        self.0.version.size
    }

    /// The lines of a 200, without those that frame it.
    pub fn head(&self) -> BytesMut {
        let now = fields::now();
        let mut head = Status::OK.begin(now, 0);
        self.0.version.put_fields(&mut head, now);
        put_field(&mut head, b"Accept-Ranges", b"bytes");
        put_field(&mut head, b"Content-Type", self.0.media_type.as_bytes());
        head
    }

    pub fn read(&self) -> io::Result<Vec<u8>> {
        let mut body = vec![0; self.size() as usize];
        self.0.file.read_exact_at(&mut body, 0).map(|()| body)
    }
}
