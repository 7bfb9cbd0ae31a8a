//! Any bytes, in any pieces, on several connections.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{Lease, Reply, Request, codec};

use super::tape::{START, Tape, leases_in, policy};
use crate::core::Now;
use crate::sim::disk::SimDisk;
use crate::sim::machine::Machine;
use crate::sim::network::Line;
use crate::storage::{StorageError, SyncMode};

/// An engine on a sound disk, and what its clients have learned.
pub(super) struct Bench {
    pub disk: SimDisk,
    pub machine: Machine,
    pub now: Now,
    pub leases: Vec<Lease>,
    last_id: u64,
}

/// A connection, and whether its greeting has come.
pub(super) struct Caller(Line, bool);

impl Bench {
    pub(super) fn boot(disk: SimDisk, now: Now) -> Result<Self, StorageError> {
        let machine = Machine::boot(disk.folder(), SyncMode::Always, policy(), 1, now)?;
        Ok(Self { disk, machine, now, leases: Vec::new(), last_id: 0 })
    }

    /// The disk is small, and so are the segments that it gets.
    pub(super) fn new() -> Self {
        Self::boot(SimDisk::new(1, 1 << 20), START).unwrap()
    }

    pub(super) fn greet(&mut self, session: u64) -> Caller {
        let line = self.machine.accept(1 << 20, self.now);
        line.send(&Hello::new(session, String::new()));
        Caller(line, false)
    }

    pub(super) fn frame(&mut self, request: Request) -> RequestFrame {
        self.last_id += 1;
        RequestFrame { id: self.last_id, resent_after: None, request }
    }

    /// Delivers at most so many bytes on each wire, and syncs what they change.
    pub(super) fn settle(&mut self, max_bytes: usize) {
        self.machine.deliver(|len| len.min(max_bytes));
        self.machine.turn(self.now);
        self.machine.write_log(usize::MAX).unwrap();
        self.machine.do_chore(&mut fastrand::Rng::with_seed(0));
        self.machine.turn(self.now);
    }

    /// Whatever the engine has sent must decode. Gives the ids that were answered with `Done`.
    fn listen(&mut self, Caller(line, greeted): &mut Caller) -> Vec<u64> {
        *greeted = *greeted || line.receive::<Greeting>().is_some();
        let mut done = Vec::new();
        while let Some(ReplyFrame { id, reply, .. }) = greeted.then(|| line.receive()).flatten() {
            done.extend((reply == Reply::Done).then_some(id));
            self.leases.extend(leases_in(reply));
        }
        done
    }

    pub(super) fn call(&mut self, caller: &mut Caller, request: Request) {
        caller.0.send(&self.frame(request));
        self.settle(usize::MAX);
        self.listen(caller);
    }

    /// A newcomer must get an answer, whatever came before.
    pub(super) fn check_serves(&mut self) {
        let (mut caller, ping) = (self.greet(0x5eed_0bad_cafe_f00d), self.frame(Request::Ping));
        caller.0.send(&ping);
        let answered = (0..200).any(|_| {
            self.settle(usize::MAX);
            self.listen(&mut caller).contains(&ping.id)
        });
        assert!(answered, "the engine no longer answers");
    }
}

/// Sends sound, damaged and raw frames. The engine must go on serving, and read its log again.
pub fn frames(input: &[u8]) {
    let (mut tape, mut bench) = (Tape(input), Bench::new());
    let mut callers = [0, 1, 2].map(|session| bench.greet(session));
    while !tape.is_over() {
        let choice = tape.byte();
        let caller = &mut callers[usize::from(choice / 16) % 3];
        match choice % 16 {
            0..5 => caller.0.send(&bench.frame(tape.request(&bench.leases))),
            5..9 => {
                let mut body = Vec::new();
                codec::encode(&bench.frame(tape.request(&bench.leases)), &mut body);
                (0..choice % 2 + 1).for_each(|_| tape.damage(&mut body));
                send_framed(&caller.0, &body);
            }
            9 => {
                let mut frame = bench.frame(tape.request(&bench.leases));
                (frame.id, frame.resent_after) = (tape.byte().into(), Some(tape.byte().into()));
                caller.0.send(&frame);
            }
            10 => send_framed(&caller.0, tape.bytes()),
            11 => caller.0.wire.borrow_mut().travelling.extend(tape.bytes()),
            12 => {
                caller.0.wire.borrow_mut().reset = choice > 128;
                *caller = bench.greet((tape.byte() % 4).into());
            }
            13 => {
                *caller = Caller(bench.machine.accept(tape.byte().max(1).into(), bench.now), false)
            }
            14 => tape.pass(&mut bench.now),
            _ => bench.machine.node.journal.hasten_snapshot(),
        }
        bench.settle(if choice >= 224 { tape.byte().into() } else { usize::MAX });
        callers.iter_mut().for_each(|caller| drop(bench.listen(caller)));
    }
    bench.check_serves();
    bench.disk.state().cut_power();
    Bench::boot(bench.disk, Now { mono_ms: 0, ..bench.now }).unwrap().check_serves();
}

fn send_framed(line: &Line, body: &[u8]) {
    let prefix = (body.len() as u32).to_le_bytes();
    line.wire.borrow_mut().travelling.extend(prefix.iter().chain(body));
}
