//! What the daemon and a keeper say to each other. Both are the same build of the same program.

use std::borrow::Cow;
use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use headrace_wire::codec;
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::seccomp::Filter;

/// The environment variable that makes the program a keeper.
pub(super) const KEEPER_VARIABLE: &str = "HEADRACE_SANDBOX_KEEPER";

/// A user and a group.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// What all the actions of one sandbox see of the world.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct View {
    pub(crate) root: RootMount,
    pub(crate) host_network: bool,
}

/// What is at `/`. Without namespaces it is always the host's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum RootMount {
    #[default]
    Host,
    Inputs,
    /// The folders of an image's layers, the top one first. Equal paths must mean equal contents,
    /// so a layer that is unpacked again needs a new one.
    Image(Vec<OsString>),
}

/// The first message to a keeper, which answers with a `Result<(), String>`. Paths are raw bytes.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Setup {
    pub(super) isolated: bool,
    pub(super) view: View,
    pub(super) workspace: Vec<u8>,
    pub(super) hide: Vec<Vec<u8>>,
    pub(super) cgroups: Vec<Vec<u8>>,
    pub(super) filter: Option<Filter>,
    pub(super) tmp_bytes: u64,
    /// Who commands run as, if not as the daemon's user.
    pub(super) identity: Option<Identity>,
}

/// Every later message.
#[derive(Serialize, Deserialize)]
pub(super) enum Request<'a> {
    /// Lays the workspace over these folders until the next command has ended. The names start in
    /// the workspace's parent. The answer is a `Result<(), String>`, with the overlay's root.
    Mount { layers: Vec<String>, scratch: String },
    /// The only cores that the next command may run on. It has no answer.
    Bind(Vec<usize>),
    /// Travels with its stdout, its stderr and perhaps its stdin. Gets a `Result<Finished, String>`.
    Run(Cow<'a, Run>),
    /// Ends the running command, if there is one, as its timeout would. It has no answer.
    Terminate,
    /// [Suspends](super::suspend) the running command, if there is one. It travels with a socket.
    Suspend,
}

/// A command to run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) arguments: Vec<String>,
    /// Each is `NAME=value`.
    pub(crate) environment: Vec<String>,
    /// Relative to the workspace.
    pub(crate) directory: String,
    pub(crate) network: bool,
    pub(crate) timeout: Duration,
    /// From the SIGTERM that the timeout brings to the SIGKILL.
    pub(crate) kill_grace: Duration,
    pub(crate) max_memory_bytes: Option<u64>,
    pub(crate) max_millicores: Option<u64>,
    pub(crate) max_processes: u64,
}

/// How a command ended. All its processes are gone.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub(crate) end: End,
    /// As a shell gives it: 128 and the number for a signal.
    pub(crate) exit_code: i32,
    pub(crate) wall_time: Duration,
    pub(crate) user_time: Duration,
    pub(crate) system_time: Duration,
    pub(crate) peak_memory_bytes: u64,
    /// The supervisor was told to stop, and so perhaps was the command, which may have trapped that.
    pub(crate) saw_stop_signal: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum End {
    #[default]
    Exited,
    TimedOut,
    /// At the action's own limit.
    OutOfMemory,
    HostOutOfMemory,
    TooManyProcesses,
}

pub(super) fn send(
    mut socket: &UnixStream,
    message: &impl Serialize,
    files: &[BorrowedFd<'_>],
) -> io::Result<()> {
    let mut frame = vec![0; 4];
    codec::encode(message, &mut frame);
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_le_bytes());
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !files.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(files));
    }
    let data = [IoSlice::new(&frame)];
    let sent = retry_on_intr(|| sendmsg(socket, &data, &mut control, SendFlags::NOSIGNAL))?;
    socket.write_all(&frame[sent..])
}

/// Fails with `UnexpectedEof` once the other side is gone.
pub(super) fn receive<T: DeserializeOwned>(
    mut socket: &UnixStream,
) -> io::Result<(T, Vec<OwnedFd>)> {
    let mut len = [0; 4];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let read = retry_on_intr(|| {
        recvmsg(socket, &mut [IoSliceMut::new(&mut len)], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let mut files = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            files.extend(received);
        }
    }
    socket.read_exact(&mut len[read.bytes..])?;
    let mut body = vec![0; u32::from_le_bytes(len) as usize];
    socket.read_exact(&mut body)?;
    Ok((codec::decode(&body).map_err(io::Error::other)?, files))
}
