//! A TCP relay on loopback, which stands for the network between two servers.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Passage {
    Open,
    /// Every connection is closed, old and new.
    Closed,
    /// Connections stay open, and their bytes wait.
    Silent,
}

pub(crate) struct Relay {
    pub(crate) address: String,
    passage: Arc<(Mutex<Passage>, Condvar)>,
}

impl Relay {
    pub(crate) fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let passage = Arc::new((Mutex::new(Passage::Open), Condvar::new()));
        let shared = passage.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { return };
                let back = (far.try_clone().unwrap(), near.try_clone().unwrap());
                for (from, to) in [(near, far), back] {
                    let passage = shared.clone();
                    thread::spawn(move || pass_on(from, to, &passage));
                }
            }
        });
        Self { address, passage }
    }

    pub(crate) fn set(&self, passage: Passage) {
        *self.passage.0.lock().unwrap() = passage;
        self.passage.1.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set(Passage::Closed);
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, (passage, changed): &(Mutex<Passage>, Condvar)) {
    // So that a quiet connection is closed too.
    from.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    _ = to.set_nodelay(true);
    let mut data = [0; 16 << 10];
    loop {
        let len = match from.read(&mut data) {
            Ok(len @ 1..) => len,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            _ => break,
        };
        let is_silent = |now: &mut Passage| *now == Passage::Silent;
        let now = *changed.wait_while(passage.lock().unwrap(), is_silent).unwrap();
        if now == Passage::Closed || to.write_all(&data[..len]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
