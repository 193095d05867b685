//! One client's connection.

use std::fmt::Write;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_local;

use super::item::{Op, Outcome};
use super::protocol::{Command, Parser, put_line, put_outcome, put_value, words};
use super::worker::Worker;
use crate::space::Id;

/// What a connection's buffers start with, and go back to after a large value.
const BUFFER: usize = 2 << 10;
/// Replies are sent when there are this many bytes of them, or no command is waiting.
const FLUSH: usize = 64 << 10;
/// How many of one `get`'s keys are fetched from other nodes at a time.
const WINDOW: usize = 16;

struct Session {
    worker: Worker,
    stream: TcpStream,
    out: BytesMut,
}

fn today() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
}

/// Answers commands in their order until the client closes.
pub(super) async fn serve(worker: Worker, stream: std::net::TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut parser = Parser::new(worker.shared.config.max_object());
    let mut session =
        Session { worker, stream: TcpStream::from_std(stream)?, out: BytesMut::new() };
    let mut input = BytesMut::with_capacity(BUFFER);
    loop {
        while let Some(command) = parser.next(&mut input, today) {
            if !session.run(command).await? {
                return session.send(0).await;
            }
        }
        session.send(0).await?;
        if input.is_empty() && input.try_reclaim(FLUSH) {
            input = BytesMut::new();
        }
        input.reserve(BUFFER.max(input.len()));
        if session.stream.read_buf(&mut input).await? == 0 {
            return Ok(());
        }
    }
}

impl Session {
    /// Returns whether the connection goes on.
    async fn run(&mut self, command: Command) -> io::Result<bool> {
        match command {
            Command::Read { keys, op, with_cas } => self.read(&keys, op, with_cas).await?,
            Command::Write { id, op, quiet } => {
                let outcome = match self.worker.begin(id, &op) {
                    Ok(outcome) => outcome,
                    Err(begun) => Box::pin(self.worker.clone().finish(id, op, begun)).await,
                };
                if !quiet {
                    put_outcome(&mut self.out, &outcome);
                }
            }
            Command::Flush { quiet } => match Box::pin(self.worker.flush()).await {
                _ if quiet => {}
                true => put_line(&mut self.out, "OK"),
                false => put_outcome(&mut self.out, &Outcome::Unavailable),
            },
            Command::Stats => self.stats(),
            Command::Say(line) => put_line(&mut self.out, line),
            Command::Quit(line) => {
                line.inspect(|line| put_line(&mut self.out, line));
                return Ok(false);
            }
            Command::Nothing => {}
        }
        self.send(FLUSH).await.map(|()| true)
    }

    async fn read(&mut self, keys: &[u8], op: Op, with_cas: bool) -> io::Result<()> {
        let (mut keys, mut waiting) = (words(keys).peekable(), Vec::new());
        while let Some(key) = keys.next() {
            let id = Id::of(key);
            match self.worker.begin(id, &op) {
                Ok(outcome) if waiting.is_empty() => self.value(key, outcome, with_cas).await?,
                Ok(outcome) => waiting.push((key, Ok(outcome))),
                Err(begun) => {
                    let rest = Box::pin(self.worker.clone().finish(id, op.clone(), begun));
                    waiting.push((key, Err(spawn_local(rest))));
                }
            }
            if waiting.len() == WINDOW || keys.peek().is_none() {
                for (key, outcome) in waiting.drain(..) {
                    let outcome = match outcome {
                        Ok(outcome) => outcome,
                        Err(task) => task.await.unwrap_or(Outcome::Unavailable),
                    };
                    self.value(key, outcome, with_cas).await?;
                }
            }
        }
        put_line(&mut self.out, "END");
        Ok(())
    }

    async fn value(&mut self, key: &[u8], outcome: Outcome, with_cas: bool) -> io::Result<()> {
        if let Outcome::Found(item) = outcome {
            put_value(&mut self.out, key, &item, with_cas);
        }
        self.send(FLUSH).await
    }

    /// Sends the replies if they are longer than `above`.
    async fn send(&mut self, above: usize) -> io::Result<()> {
        if self.out.len() > above {
            self.stream.write_all(&self.out).await?;
            self.out.clear();
        }
        if above == 0 && self.out.capacity() > 8 * BUFFER {
            self.out = BytesMut::new();
        }
        Ok(())
    }

    fn stats(&mut self) {
        let (shared, node) = (&self.worker.shared, self.worker.lock());
        let (tally, space) = (&node.tally, &node.space);
        for (name, value) in [
            ("pid", std::process::id().into()),
            ("uptime", shared.clock.now() as u64 / 1000),
            ("time", today() as u64),
            ("curr_connections", shared.connections.load(Relaxed) as u64),
            ("total_connections", shared.accepted.load(Relaxed)),
            ("cmd_get", tally.gets),
            ("cmd_set", tally.puts),
            ("get_hits", tally.hits),
            ("get_misses", tally.gets - tally.hits),
            ("curr_items", space.main.len() as u64),
            ("bytes", space.bytes()),
            ("limit_maxbytes", shared.config.size),
            ("evictions", tally.evictions),
            ("nodes", space.homes.live_peers().count() as u64 + 1),
            ("copies", space.copies.len() as u64),
            ("copy_hits", tally.copy_hits),
            ("moved_in", tally.moved_in),
        ] {
            let _ = write!(self.out, "STAT {name} {value}\r\n");
        }
        put_line(&mut self.out, "END");
    }
}
