//! A proxy that records requests, and loses replies or connections on demand.

use std::io;
use std::net::SocketAddr;

use headrace_wire::frame::{PREFIX_BYTES, ReplyFrame, RequestFrame};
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
    /// Connections that the engine has welcomed.
    pub(crate) connections: u32,
    pub(crate) requests: Vec<RequestFrame>,
    /// All but those to pings and withdrawals.
    pub(crate) lost_replies: Vec<Reply>,
}

impl Traffic {
    pub(crate) fn count(&self, wanted: impl Fn(&Request) -> bool) -> usize {
        self.requests.iter().filter(|frame| wanted(&frame.request)).count()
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

async fn relay(mut client: TcpStream, traffic: watch::Sender<Traffic>) -> io::Result<()> {
    let (upstream, cuts) = (traffic.borrow().upstream, traffic.borrow().cuts);
    let mut engine = TcpStream::connect(upstream.ok_or(io::ErrorKind::NotConnected)?).await?;
    client.set_nodelay(true)?;
    engine.set_nodelay(true)?;
    engine.write_all(&read_frame(&mut client).await?).await?;
    let greeting = read_frame(&mut engine).await?;
    traffic.send_modify(|traffic| traffic.connections += 1);
    let number = traffic.borrow().connections;
    client.write_all(&greeting).await?;

    let ((mut from_client, mut to_client), (mut from_engine, mut to_engine)) =
        (client.split(), engine.split());
    let requests = async {
        loop {
            let frame = read_frame(&mut from_client).await?;
            to_engine.write_all(&frame).await?;
            let request = codec::decode(&frame[PREFIX_BYTES..]).unwrap();
            traffic.send_modify(|traffic| traffic.requests.push(request));
        }
    };
    let replies = async {
        loop {
            let frame = read_frame(&mut from_engine).await?;
            let ReplyFrame { reply, .. } = codec::decode(&frame[PREFIX_BYTES..]).unwrap();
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
