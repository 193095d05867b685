//! One worker's queries to the dispatcher: one socket, one task and one timer for all of them.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::sleep;

use super::{BUFFER, Listening, Routing, StartError, bind, listen, send};
use crate::Target;
use crate::protocol::asker::{Asker, Host, Outcome};
use crate::protocol::wire::Head;

/// The most datagrams read before other tasks get a turn.
const BURST: usize = 256;

pub(super) struct Queries(RefCell<State>);

struct State {
    asker: Asker,
    desk: Desk,
    /// The task of [`Queries::drive`], unless it has been woken already.
    driver: Option<Waker>,
}

struct Desk {
    routing: Arc<Routing>,
    socket: Listening,
    slots: Vec<Slot>,
    free: Vec<usize>,
}

enum Slot {
    Waiting(Option<Waker>),
    Done(Outcome),
    /// Nobody wants the outcome, or the slot is free.
    Unwanted,
}

impl Host for Desk {
    fn head(&mut self) -> Head {
        self.routing.head()
    }

    fn transmit(&mut self, to: SocketAddr, datagram: &[u8]) {
        send(self.socket.get_ref(), to, datagram);
    }

    fn done(&mut self, slot: usize, outcome: Outcome) {
        match std::mem::replace(&mut self.slots[slot], Slot::Done(outcome)) {
            Slot::Waiting(waker) => waker.into_iter().for_each(Waker::wake),
            Slot::Done(_) | Slot::Unwanted => self.free.push(slot),
        }
    }
}

/// Gives a slot back, however its request ends.
struct Held<'a>(&'a Queries, usize);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let desk = &mut self.0.0.borrow_mut().desk;
        if let Slot::Done(_) = std::mem::replace(&mut desk.slots[self.1], Slot::Unwanted) {
            desk.free.push(self.1);
        }
    }
}

impl Queries {
    pub fn new(routing: Arc<Routing>) -> Result<Self, StartError> {
        let socket = listen(&bind((routing.members.addresses[routing.me].ip(), 0).into())?)?;
        let asker = Asker::new(&routing.config, &routing.key)?;
        let desk = Desk { routing, socket, slots: Vec::new(), free: Vec::new() };
        Ok(Self(RefCell::new(State { asker, desk, driver: None })))
    }

    pub async fn ask(&self, target: Target) -> Outcome {
        if let Some((node, check)) = self.leased(target) {
            drop(check.then(|| self.queue(target)));
            return Outcome::Node(node);
        }
        let Some(held) = self.queue(target) else { return Outcome::Unanswered };
        poll_fn(|context| match &mut self.0.borrow_mut().desk.slots[held.1] {
            Slot::Done(outcome) => Poll::Ready(*outcome),
            slot => {
                *slot = Slot::Waiting(Some(context.waker().clone()));
                Poll::Pending
            }
        })
        .await
    }

    fn leased(&self, target: Target) -> Option<(usize, bool)> {
        let State { asker, desk, .. } = &mut *self.0.borrow_mut();
        asker.leased(target, desk.routing.now())
    }

    fn queue(&self, target: Target) -> Option<Held<'_>> {
        let State { asker, desk, driver } = &mut *self.0.borrow_mut();
        if !asker.can_ask() {
            return None;
        }
        let slot = desk.free.pop().unwrap_or_else(|| {
            desk.slots.push(Slot::Unwanted);
            desk.slots.len() - 1
        });
        desk.slots[slot] = Slot::Waiting(None);
        asker.ask(target, slot);
        // The driver runs after the tasks that are ready now, so their queries share a datagram.
        driver.take().into_iter().for_each(Waker::wake);
        Some(Held(self, slot))
    }

    /// Sends, receives and times out, until the future is dropped.
    pub async fn drive(self: Rc<Self>) {
        let (mut timer, mut buffer) = (pin!(sleep(Duration::ZERO)), [0; BUFFER]);
        let mut armed = None;
        poll_fn(|context| {
            let state = &mut *self.0.borrow_mut();
            state.driver = Some(context.waker().clone());
            let now = state.desk.routing.now();
            state.asker.flush(now, &mut state.desk);
            let due = state.asker.deadline().is_some_and(|deadline| deadline <= now);
            if state.receive(context, &mut buffer, due) && due {
                state.asker.expire(now, &mut state.desk);
            }
            // The timer is moved only to ring sooner, so most queries never touch it.
            if let Some(deadline) = state.asker.deadline()
                && (timer.is_elapsed() || armed.is_none_or(|armed| deadline < armed))
            {
                armed = Some(deadline);
                timer.as_mut().reset((state.desk.routing.started + deadline).into());
            }
            if armed.is_some() && timer.as_mut().poll(context).is_ready() {
                armed = None;
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }
}

impl State {
    /// Reads what has arrived, and says whether there may be no more.
    ///
    /// The runtime's idea of readiness is as old as this thread's last stall, so before a query is
    /// given up the socket is read `regardless`.
    fn receive(&mut self, context: &mut Context<'_>, buffer: &mut [u8], regardless: bool) -> bool {
        if !regardless && self.desk.socket.poll_read_ready(context).is_pending() {
            return true;
        }
        for _ in 0..BURST {
            if let Ok((length, from)) = self.desk.socket.get_ref().recv_from(buffer) {
                let now = self.desk.routing.now();
                match self.asker.receive(now, &buffer[..length], &mut self.desk) {
                    // With nothing left to wait for, the read that finds no more can be saved.
                    Ok(()) if self.asker.deadline().is_none() => {}
                    Ok(()) => continue,
                    Err(why) => {
                        self.desk.routing.reject(why, from);
                        continue;
                    }
                }
            }
            // Readiness is set only between this thread's polls, so none is lost here.
            while let Poll::Ready(Ok(mut ready)) = self.desk.socket.poll_read_ready(context) {
                ready.clear_ready();
            }
            return true;
        }
        context.waker().wake_by_ref();
        regardless
    }
}
