//! Standby connections: one to each follower of a cluster, on which the client only listens.
//!
//! A follower says there when the leader changes, so the client need not keep asking the leader
//! whether it lives. If the follower is elected, it greets the client on that same connection, so a
//! failover costs the new leader no handshake.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use headrace_wire::frame::{Greeting, STANDBY_MAGIC};
use headrace_wire::{ClusterInfo, MemberInfo, MemberRole};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::transport::HelloReply;
use super::{Connection, Session};

/// The first version whose nodes take standby connections.
const FIRST_VERSION: u32 = 2;
/// A program that makes one request has ended by then, and one that stays has not pinged yet.
const FIRST_DELAY: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(8);
/// For a node that is full, or of an older release.
const REFUSED_BACKOFF: Duration = Duration::from_secs(30);
/// A follower repeats itself every 20 s.
const SILENCE: Duration = Duration::from_secs(30);

enum News {
    /// How a follower sees the cluster.
    View(ClusterInfo),
    /// It has become the leader.
    Greeted(Box<Connection>),
}

/// The task that keeps up one standby connection. It ends when this is dropped.
struct Standby {
    address: String,
    task: JoinHandle<()>,
}

impl Drop for Standby {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(super) struct Standbys<'a> {
    session: &'a Arc<Session>,
    standbys: Vec<Standby>,
    /// The address of the last leader that served this client, and its greeting.
    leader: Option<(String, ClusterInfo)>,
    sender: mpsc::Sender<News>,
    news: mpsc::Receiver<News>,
}

impl<'a> Standbys<'a> {
    pub(super) fn new(session: &'a Arc<Session>) -> Self {
        let (sender, news) = mpsc::channel(1);
        Self { session, standbys: Vec::new(), leader: None, sender, news }
    }

    /// Stands by at the other members of the cluster that `connection` leads, if there is one.
    pub(super) fn follow(&mut self, connection: &Connection) {
        let cluster = connection.cluster.clone().filter(|_| connection.version >= FIRST_VERSION);
        self.leader = cluster.clone().map(|cluster| (connection.address.clone(), cluster));
        self.match_members(&cluster.unwrap_or_default());
    }

    fn match_members(&mut self, view: &ClusterInfo) {
        let leader = self.leader.as_ref().map(|(_, cluster)| cluster.node);
        let others = || view.members.iter().filter(|member| Some(member.node) != leader);
        self.standbys.retain(|standby| others().any(|it| it.address == standby.address));
        for member in others() {
            if self.standbys.iter().all(|standby| standby.address != member.address) {
                let (session, address) = (Arc::clone(self.session), member.address.clone());
                let task = tokio::spawn(keep_up(session, address.clone(), self.sender.clone()));
                self.standbys.push(Standby { address, task });
            }
        }
    }

    /// Resolves once a later leader greets on a standby connection, or with nothing when a follower
    /// names one.
    pub(super) async fn later_leader(&mut self) -> Option<Connection> {
        match self.next_leader().await {
            News::Greeted(connection) => Some(*connection),
            News::View(_) => None,
        }
    }

    /// Resolves to a connection to a later leader, once a follower has told of one.
    pub(super) async fn successor(&mut self) -> Connection {
        if let Some(connection) = self.later_leader().await {
            return connection;
        }
        let (session, (address, cluster)) = (self.session, self.leader.clone().unwrap_or_default());
        let mut search = Box::pin(session.find_successor(&cluster, &address));
        loop {
            tokio::select! {
                biased;
                greeted = self.later_leader() => match greeted {
                    Some(connection) => return connection,
                    None => search.set(session.find_successor(&cluster, &address)),
                },
                connection = &mut search => return connection,
            }
        }
    }

    /// The next news of a leader that was elected after the last one that served this client.
    async fn next_leader(&mut self) -> News {
        let Some((_, cluster)) = &self.leader else { return pending().await };
        let term = cluster.term;
        loop {
            let Some(news) = self.news.recv().await else { return pending().await };
            let view = match &news {
                News::View(view) => Some(view),
                News::Greeted(connection) => connection.cluster.as_ref(),
            };
            // A node that knows of no leader may be far behind, or no member any more.
            let Some(view) = view.filter(|it| it.term >= term && it.leader().is_some()) else {
                continue;
            };
            self.session.remember(view);
            if view.term > term {
                return news;
            }
            self.match_members(view);
        }
    }
}

/// Lists a node in [`Session::standing_by`] for as long as it lives.
struct Listed<'a>(&'a Session, &'a str);

impl<'a> Listed<'a> {
    fn new(session: &'a Session, address: &'a str) -> Self {
        session.standing_by().push(address.into());
        Self(session, address)
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let mut addresses = self.0.standing_by();
        if let Some(at) = addresses.iter().position(|address| address == self.1) {
            addresses.swap_remove(at);
        }
    }
}

impl Session {
    /// Whether every majority that could replace the leader holds a node with a standby
    /// connection.
    pub(super) fn would_hear_of_election(&self) -> bool {
        is_covered(&self.members(), &self.standing_by())
    }
}

fn is_covered(members: &[MemberInfo], standing_by: &[String]) -> bool {
    let followers = || members.iter().filter(|it| it.role == MemberRole::Follower);
    let unheard = followers().filter(|it| !standing_by.contains(&it.address)).count();
    let voters = followers().count() + 1;
    // With no standby connection nobody would tell of new members.
    unheard <= voters / 2 && !standing_by.is_empty()
}

async fn keep_up(session: Arc<Session>, address: String, news: mpsc::Sender<News>) {
    // After a failover there is no hurry, and the new leader has enough to do.
    let mut backoff = if session.would_hear_of_election() { MAX_BACKOFF } else { FIRST_DELAY };
    loop {
        // At random, since all clients lose a follower at the same moment.
        sleep(backoff.mul_f64(0.25 + 0.75 * fastrand::f64())).await;
        backoff = (2 * backoff).min(MAX_BACKOFF);
        if let Err(error) = listen(&session, &address, &news, &mut backoff).await {
            tracing::debug!(%address, %error, "no standby connection");
        }
    }
}

/// Passes on what a follower says, until it greets as the leader or refuses.
async fn listen(
    session: &Session,
    address: &str,
    news: &mpsc::Sender<News>,
    backoff: &mut Duration,
) -> io::Result<()> {
    // Boxed, since a handshake is large and the task outlives it by far.
    let hello = Box::pin(session.say_hello(address, STANDBY_MAGIC));
    let (mut dialed, mut greeting) = timeout(session.options.connect_timeout, hello).await??;
    let mut listed = None;
    while let Greeting::NotLeader(view) = greeting {
        listed.get_or_insert_with(|| Listed::new(session, address));
        *backoff = 2 * FIRST_DELAY;
        let _ = news.send(News::View(view)).await;
        greeting = timeout(SILENCE, dialed.next_greeting()).await??;
    }
    // It stays listed until its greeting is passed on, or a search would dial it too.
    match dialed.into_reply(greeting, address)? {
        HelloReply::Welcome(connection) => drop(news.send(News::Greeted(connection)).await),
        _ => *backoff = REFUSED_BACKOFF,
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standby_connections_must_meet_every_majority_without_the_leader() {
        let needed = |voters: usize| {
            let addresses: Vec<_> = (1..voters).map(|node| node.to_string()).collect();
            let follower = |at| MemberInfo::default().address(at).role(MemberRole::Follower);
            let mut members: Vec<_> = addresses.iter().map(follower).collect();
            members.push(MemberInfo::default().role(MemberRole::Leader));
            (0..voters).find(|&count| is_covered(&members, &addresses[..count]))
        };
        assert_eq!(
            [1, 2, 3, 4, 5, 9].map(needed),
            [None, Some(1), Some(1), Some(1), Some(2), Some(4)]
        );
    }
}
