//! Any bytes, in any pieces, on several connections.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{Lease, Reply, Request, codec};

use super::input::{FuzzInput, START, leases_in, policy};
use crate::core::Now;
use crate::sim::disk::SimDisk;
use crate::sim::machine::Machine;
use crate::sim::network::ClientSocket;
use crate::storage::{StorageError, SyncMode};

/// An engine on a sound disk, and what its clients have learned.
pub(super) struct FuzzedEngine {
    pub disk: SimDisk,
    pub machine: Machine,
    pub now: Now,
    pub leases: Vec<Lease>,
    last_id: u64,
}

/// A connection, and whether its greeting has come.
pub(super) struct FuzzClient(ClientSocket, bool);

impl FuzzedEngine {
    pub(super) fn boot(disk: SimDisk, now: Now) -> Result<Self, StorageError> {
        let machine = Machine::boot(disk.folder(), SyncMode::Always, policy(), 1, now)?;
        Ok(Self { disk, machine, now, leases: Vec::new(), last_id: 0 })
    }

    /// The disk is small, and so are the segments that it gets.
    pub(super) fn new() -> Self {
        Self::boot(SimDisk::new(1, 1 << 20), START).unwrap()
    }

    pub(super) fn greet(&mut self, session: u64) -> FuzzClient {
        let socket = self.machine.accept(1 << 20, self.now);
        socket.send(&Hello::new(session, String::new()));
        FuzzClient(socket, false)
    }

    pub(super) fn frame(&mut self, request: Request) -> RequestFrame {
        self.last_id += 1;
        RequestFrame { id: self.last_id, resent_after: None, request }
    }

    /// Delivers at most so many bytes on each connection, and syncs what they change.
    pub(super) fn settle(&mut self, max_bytes: usize) {
        self.machine.deliver(|len| len.min(max_bytes));
        self.machine.turn(self.now);
        self.machine.write_log(usize::MAX).unwrap();
        self.machine.do_task(&mut fastrand::Rng::with_seed(0));
        self.machine.turn(self.now);
    }

    /// Whatever the engine has sent must decode. Gives the ids that were answered with `Done`.
    fn listen(&mut self, FuzzClient(socket, greeted): &mut FuzzClient) -> Vec<u64> {
        *greeted = *greeted || socket.receive::<Greeting>().is_some();
        let mut done = Vec::new();
        while let Some(ReplyFrame { id, reply, .. }) = greeted.then(|| socket.receive()).flatten() {
            done.extend((reply == Reply::Done).then_some(id));
            self.leases.extend(leases_in(reply));
        }
        done
    }

    pub(super) fn call(&mut self, client: &mut FuzzClient, request: Request) {
        client.0.send(&self.frame(request));
        self.settle(usize::MAX);
        self.listen(client);
    }

    /// A newcomer must get an answer, whatever came before.
    pub(super) fn check_serves(&mut self) {
        let (mut client, ping) = (self.greet(0x5eed_0bad_cafe_f00d), self.frame(Request::Ping));
        client.0.send(&ping);
        let answered = (0..200).any(|_| {
            self.settle(usize::MAX);
            self.listen(&mut client).contains(&ping.id)
        });
        assert!(answered, "the engine no longer answers");
    }
}

/// Sends sound, damaged and raw frames. The engine must go on serving, and read its log again.
pub fn frames(input: &[u8]) {
    let (mut input, mut engine) = (FuzzInput(input), FuzzedEngine::new());
    let mut clients = [0, 1, 2].map(|session| engine.greet(session));
    while !input.is_over() {
        let choice = input.byte();
        let client = &mut clients[usize::from(choice / 16) % 3];
        match choice % 16 {
            0..5 => client.0.send(&engine.frame(input.request(&engine.leases))),
            5..9 => {
                let mut body = Vec::new();
                codec::encode(&engine.frame(input.request(&engine.leases)), &mut body);
                (0..choice % 2 + 1).for_each(|_| input.damage(&mut body));
                send_framed(&client.0, &body);
            }
            9 => {
                let mut frame = engine.frame(input.request(&engine.leases));
                (frame.id, frame.resent_after) = (input.byte().into(), Some(input.byte().into()));
                client.0.send(&frame);
            }
            10 => send_framed(&client.0, input.bytes()),
            11 => client.0.connection.borrow_mut().travelling.extend(input.bytes()),
            12 => {
                client.0.connection.borrow_mut().reset = choice > 128;
                *client = engine.greet((input.byte() % 4).into());
            }
            13 => {
                *client =
                    FuzzClient(engine.machine.accept(input.byte().max(1).into(), engine.now), false)
            }
            14 => input.pass(&mut engine.now),
            _ => engine.machine.node.journal.hasten_snapshot(),
        }
        engine.settle(if choice >= 224 { input.byte().into() } else { usize::MAX });
        clients.iter_mut().for_each(|client| drop(engine.listen(client)));
    }
    engine.check_serves();
    engine.disk.state().cut_power();
    FuzzedEngine::boot(engine.disk, Now { mono_ms: 0, ..engine.now }).unwrap().check_serves();
}

fn send_framed(socket: &ClientSocket, body: &[u8]) {
    let prefix = (body.len() as u32).to_le_bytes();
    socket.connection.borrow_mut().travelling.extend(prefix.iter().chain(body));
}
