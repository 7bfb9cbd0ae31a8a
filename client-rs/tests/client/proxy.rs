//! A proxy that records requests, and loses replies or connections on demand.

use std::io;
use std::net::SocketAddr;

use headrace_wire::frame::{self, Hello, PREFIX_BYTES, ReplyFrame, RequestFrame};
use headrace_wire::{Reply, Request, codec};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::rig::soon;

#[derive(Default)]
pub(crate) struct Traffic {
    /// Where new connections go. With none, they are closed at once.
    upstream: Option<SocketAddr>,
    /// Connections older than this are closed.
    cuts: u32,
    /// The connection with this number loses all replies.
    deaf: Option<u32>,
    /// Replies wait in the proxy, as they do in an engine whose disk is slow.
    holds_replies: bool,
    /// Connections that the engine has welcomed.
    pub(crate) connections: u32,
    /// The newest protocol version that a new connection may agree on.
    max_version: Option<u32>,
    /// Makes each `Work` unreadable.
    spoil_work: bool,
    /// With each part of a `Work` as a request of its own.
    pub(crate) requests: Vec<RequestFrame>,
    /// How many parts each `Work` had.
    pub(crate) work_parts: Vec<usize>,
    /// All but those to pings and withdrawals.
    pub(crate) lost_replies: Vec<Reply>,
}

impl Traffic {
    pub(crate) fn count(&self, wanted: impl Fn(&Request) -> bool) -> usize {
        self.requests.iter().filter(|frame| wanted(&frame.request)).count()
    }

    fn record(&mut self, frame: RequestFrame) {
        let RequestFrame { id, resent_after, request: Request::Work(work) } = frame else {
            return self.requests.push(frame);
        };
        let parts: Vec<_> = (work.reports.0.into_iter().map(Request::Report))
            .chain(work.renewals.0.into_iter().map(Request::Renew))
            .chain(work.claim.map(|claim| Request::Claim(claim.into())))
            .collect();
        self.work_parts.push(parts.len());
        let frames =
            (id..).zip(parts).map(|(id, request)| RequestFrame { id, resent_after, request });
        self.requests.extend(frames);
    }
}

pub(crate) struct Proxy {
    pub(crate) address: String,
    traffic: watch::Sender<Traffic>,
}

impl Proxy {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let traffic = watch::Sender::<Traffic>::default();
        let shared = traffic.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, shared.clone()));
            }
        });
        Self { address, traffic }
    }

    /// Closes every connection, and sends new ones to `upstream`.
    pub(crate) fn route(&self, upstream: Option<SocketAddr>) {
        self.traffic.send_modify(|traffic| {
            traffic.upstream = upstream;
            traffic.cuts += 1;
        });
    }

    pub(crate) fn cut(&self) {
        self.traffic.send_modify(|traffic| traffic.cuts += 1);
    }

    /// The newest connection hears nothing more.
    pub(crate) fn lose_replies(&self) {
        self.traffic.send_modify(|traffic| traffic.deaf = Some(traffic.connections));
    }

    pub(crate) fn hold_replies(&self, hold: bool) {
        self.traffic.send_modify(|traffic| traffic.holds_replies = hold);
    }

    /// New connections meet an engine of this protocol version.
    pub(crate) fn limit_version(&self, version: u32) {
        self.traffic.send_modify(|traffic| traffic.max_version = Some(version));
    }

    pub(crate) fn spoil_work(&self) {
        self.traffic.send_modify(|traffic| traffic.spoil_work = true);
    }

    pub(crate) fn traffic(&self) -> watch::Ref<'_, Traffic> {
        self.traffic.borrow()
    }

    pub(crate) async fn until(&self, condition: impl FnMut(&Traffic) -> bool) {
        soon(self.traffic.subscribe().wait_for(condition)).await.unwrap();
    }
}

async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = from.read_u32_le().await?;
    let mut frame = len.to_le_bytes().to_vec();
    frame.resize(PREFIX_BYTES + len as usize, 0);
    from.read_exact(&mut frame[PREFIX_BYTES..]).await?;
    Ok(frame)
}

fn framed(message: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(message, &mut bytes);
    bytes
}

async fn relay(mut client: TcpStream, traffic: watch::Sender<Traffic>) -> io::Result<()> {
    let (upstream, cuts) = (traffic.borrow().upstream, traffic.borrow().cuts);
    let mut engine = TcpStream::connect(upstream.ok_or(io::ErrorKind::NotConnected)?).await?;
    client.set_nodelay(true)?;
    engine.set_nodelay(true)?;
    let mut hello: Hello = codec::decode(&read_frame(&mut client).await?[PREFIX_BYTES..]).unwrap();
    hello.max_version = traffic.borrow().max_version.unwrap_or(hello.max_version);
    engine.write_all(&framed(&hello)).await?;
    let greeting = read_frame(&mut engine).await?;
    traffic.send_modify(|traffic| traffic.connections += 1);
    let number = traffic.borrow().connections;
    client.write_all(&greeting).await?;

    let ((mut from_client, mut to_client), (mut from_engine, mut to_engine)) =
        (client.split(), engine.split());
    let requests = async {
        loop {
            let mut frame = read_frame(&mut from_client).await?;
            let request: RequestFrame = codec::decode(&frame[PREFIX_BYTES..]).unwrap();
            if traffic.borrow().spoil_work && matches!(request.request, Request::Work(_)) {
                frame = framed(&(&request, "what follows its end"));
            }
            to_engine.write_all(&frame).await?;
            traffic.send_modify(|traffic| traffic.record(request));
        }
    };
    let replies = async {
        loop {
            let frame = read_frame(&mut from_engine).await?;
            let ReplyFrame { reply, .. } = codec::decode(&frame[PREFIX_BYTES..]).unwrap();
            let _ = traffic.subscribe().wait_for(|traffic| !traffic.holds_replies).await;
            if traffic.borrow().deaf != Some(number) {
                to_client.write_all(&frame).await?;
            } else if reply != Reply::Done {
                traffic.send_modify(|traffic| traffic.lost_replies.push(reply));
            }
        }
    };
    let mut changes = traffic.subscribe();
    tokio::select! {
        biased;
        _ = changes.wait_for(|traffic| traffic.cuts > cuts) => Ok(()),
        ended = requests => ended,
        ended = replies => ended,
    }
}
