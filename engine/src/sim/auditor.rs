//! A client that lists every job, after each restart and now and then.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{ListQuery, Reply, Request};

use super::model::{Model, Moment};
use super::network::ClientSocket;
use super::probes::QUEUE_PREFIX;

/// One audit, on a connection of its own.
pub(super) struct Auditor {
    socket: ClientSocket,
    sent: Moment,
    greeted: bool,
    replies: Vec<Reply>,
}

pub(super) enum Audit {
    Waiting,
    Broken,
    Passed { work_is_over: bool },
}

impl Auditor {
    pub(super) fn new(socket: ClientSocket, model: &mut Model) -> Self {
        // In one piece, so that no other request comes between these.
        socket.connection.borrow_mut().unbroken = true;
        let sent = model.tick();
        socket.send(&Hello::new(u64::MAX - sent.tick, String::new()));
        let list = Request::List(ListQuery::default().max(u32::MAX).into());
        for (id, request) in (1..).zip([Request::Stats, list, Request::Stats]) {
            socket.send(&RequestFrame { id, resent_after: None, request });
        }
        Self { socket, sent, greeted: false, replies: Vec::new() }
    }

    pub(super) fn poll(&mut self, model: &mut Model) -> Audit {
        self.greeted = self.greeted || self.socket.receive::<Greeting>().is_some();
        while let Some(frame) = self.greeted.then(|| self.socket.receive::<ReplyFrame>()).flatten()
        {
            self.replies.push(frame.reply);
        }
        match &self.replies[..] {
            [Reply::Stats(before), Reply::Page(page), Reply::Stats(after)] => {
                assert_eq!(page.next, None, "a run has fewer jobs than fit in a page");
                self.socket.connection.borrow_mut().reset = true;
                let stats = (before == after).then_some(&before[..]);
                let mut jobs = page.jobs.clone();
                jobs.retain(|job| !job.spec.queue.starts_with(QUEUE_PREFIX));
                Audit::Passed { work_is_over: model.audit(self.sent, &jobs, stats) }
            }
            [_, _, _] => panic!("{:?}", self.replies),
            _ if self.socket.is_closed() => Audit::Broken,
            _ => Audit::Waiting,
        }
    }
}
