//! Finding the engine that serves: the first address that answers or, in a cluster, the leader.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use headrace_wire::ClusterInfo;
use tokio::time::{Instant, sleep, timeout};

use super::transport::{HelloReply, is_tls_failure};
use super::{Connection, Session};
use crate::{ConnectError, Error, Result};

/// An address that takes longer than this does not hold up the next.
const HEAD_START: Duration = Duration::from_millis(200);
/// Between rounds while a cluster elects its leader.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(200);
/// A node with a standby connection greets there once it leads, and tells if another does. So most
/// rounds leave out such nodes, and those that could not be reached. In case a standby connection
/// has broken unnoticed, all are still tried after between this and twice this.
const STANDBY_PAUSE: Duration = Duration::from_secs(2);

type Attempt<'a> = Pin<Box<dyn Future<Output = io::Result<HelloReply>> + Send + 'a>>;

struct Search<'a> {
    session: &'a Session,
    /// An address not to try, whoever names it.
    excluded: Option<&'a str>,
    addresses: Vec<String>,
    /// Those still to try in this round.
    untried: VecDeque<String>,
    running: Vec<(String, Attempt<'a>)>,
    causes: BTreeMap<String, String>,
    lasting_refusal: Option<Error>,
    tls_failed: bool,
    cluster: Option<ClusterInfo>,
    /// When the next round begins that leaves out no node.
    full_round_at: Instant,
    is_full_round: bool,
    /// A node was left out for its standby connection.
    has_skipped: bool,
    unreachable: BTreeSet<String>,
}

impl Session {
    /// Tries each address once, and `lost` last. Once one has answered as a member of a cluster, it
    /// goes on until there is a leader or the connect timeout has passed.
    pub(crate) async fn dial(&self, lost: Option<&str>) -> Result<Connection, ConnectError> {
        let mut search = Search::new(self, None);
        self.options.addresses.iter().for_each(|address| search.add(address));
        self.members().iter().for_each(|member| search.add(&member.address));
        if let Some(at) = search.untried.iter().position(|address| Some(&**address) == lost) {
            search.untried.rotate_left(at + 1);
        }
        search.run().await
    }

    /// Resolves once another node than the one that greeted with `cluster` leads. A leader that is
    /// paused or cut off closes no connection, so this is how its clients learn of its successor.
    pub(super) async fn find_successor(&self, cluster: &ClusterInfo, silent: &str) -> Connection {
        let old = cluster.members.iter().find(|member| member.node == cluster.node);
        loop {
            let mut search = Search::new(self, old.map(|member| &*member.address));
            cluster.members.iter().for_each(|member| search.add(&member.address));
            // Nodes may have joined since the greeting.
            self.members().iter().for_each(|member| search.add(&member.address));
            self.options.addresses.iter().filter(|it| *it != silent).for_each(|it| search.add(it));
            match search.run().await {
                Ok(connection) => return connection,
                Err(_) => sleep(MAX_PAUSE).await,
            }
        }
    }
}

fn next_full_round() -> Instant {
    Instant::now() + STANDBY_PAUSE.mul_f64(1.0 + fastrand::f64())
}

impl<'a> Search<'a> {
    fn new(session: &'a Session, excluded: Option<&'a str>) -> Self {
        Self {
            session,
            excluded,
            addresses: Vec::new(),
            untried: VecDeque::new(),
            running: Vec::new(),
            causes: BTreeMap::new(),
            lasting_refusal: None,
            tls_failed: false,
            cluster: None,
            full_round_at: next_full_round(),
            is_full_round: false,
            has_skipped: false,
            unreachable: BTreeSet::new(),
        }
    }

    fn add(&mut self, address: &String) {
        if self.excluded != Some(address) && !self.addresses.contains(address) {
            self.addresses.push(address.clone());
            self.untried.push_back(address.clone());
        }
    }

    async fn run(mut self) -> Result<Connection, ConnectError> {
        let (deadline, mut pause) =
            (Instant::now() + self.session.options.connect_timeout, FIRST_PAUSE);
        loop {
            let has_started = self.start_next();
            let is_cluster = self.cluster.is_some() || self.has_skipped;
            let may_elect = is_cluster && self.lasting_refusal.is_none();
            let is_over =
                if may_elect { Instant::now() >= deadline } else { self.running.is_empty() };
            if is_over && !has_started {
                return Err(self.into_error());
            }
            let wait = if has_started { HEAD_START } else { pause.mul_f64(0.5 + fastrand::f64()) };
            match timeout(wait, self.next_answer()).await {
                Ok((_, Ok(HelloReply::Welcome(connection)))) => {
                    connection.cluster.iter().for_each(|cluster| self.session.remember(cluster));
                    return Ok(*connection);
                }
                Ok((address, answer)) => self.note(address, answer),
                Err(_) if may_elect && !has_started => {
                    self.begin_round();
                    pause = (2 * pause).min(MAX_PAUSE);
                }
                Err(_) => {}
            }
        }
    }

    fn begin_round(&mut self) {
        self.untried.extend(self.addresses.iter().cloned());
        self.is_full_round = Instant::now() >= self.full_round_at;
        if self.is_full_round {
            self.full_round_at = next_full_round();
        }
    }

    /// Says whether there was an address to try.
    fn start_next(&mut self) -> bool {
        self.untried.retain(|address| self.running.iter().all(|(other, _)| other != address));
        if !self.is_full_round {
            if self.session.would_hear_of_election() {
                self.untried.retain(|address| !self.unreachable.contains(address));
            }
            let (standing_by, untried) = (self.session.standing_by(), self.untried.len());
            self.untried.retain(|address| !standing_by.contains(address));
            self.has_skipped |= self.untried.len() < untried;
        }
        let Some(address) = self.untried.pop_front() else { return false };
        let (session, to, limit) =
            (self.session, address.clone(), self.session.options.connect_timeout);
        let attempt = async move {
            let answer = timeout(limit, session.greet(&to)).await;
            answer.map_err(|_| io::Error::other(format!("no answer within {limit:?}")))?
        };
        self.running.push((address, Box::pin(attempt)));
        true
    }

    async fn next_answer(&mut self) -> (String, io::Result<HelloReply>) {
        poll_fn(|cx| {
            for (at, (_, attempt)) in self.running.iter_mut().enumerate() {
                if let Poll::Ready(answer) = attempt.as_mut().poll(cx) {
                    return Poll::Ready((self.running.remove(at).0, answer));
                }
            }
            Poll::Pending
        })
        .await
    }

    fn note(&mut self, address: String, answer: io::Result<HelloReply>) {
        match answer.is_err() {
            true => self.unreachable.insert(address.clone()),
            false => self.unreachable.remove(&address),
        };
        let cause = match answer {
            Ok(HelloReply::Welcome(_)) => return,
            Ok(HelloReply::NotLeader(cluster)) => self.follow(cluster),
            Ok(HelloReply::Refused(refusal)) => {
                let error = Error::Refused(refusal);
                let cause = error.to_string();
                let lasting = (!error.is_transient()).then_some(error);
                self.lasting_refusal = self.lasting_refusal.take().or(lasting);
                cause
            }
            Err(error) => {
                self.tls_failed |= is_tls_failure(&error);
                error.to_string()
            }
        };
        self.causes.insert(address, cause);
    }

    /// Learns the members, puts the leader next, and says why the node did not serve.
    fn follow(&mut self, cluster: ClusterInfo) -> String {
        cluster.members.iter().for_each(|member| self.add(&member.address));
        self.session.remember(&cluster);
        let leader = cluster.leader();
        let is_leader = |address: &String| leader.is_some_and(|it| it.address == *address);
        self.untried.make_contiguous().sort_by_key(|address| !is_leader(address));
        let cause = match leader {
            _ if !cluster.notice.is_empty() => cluster.notice.clone(),
            Some(leader) => format!("it says that node {} leads", leader.node),
            None => "it knows of no leader".into(),
        };
        self.cluster = Some(cluster);
        cause
    }

    fn into_error(self) -> ConnectError {
        let causes = self.addresses.iter().filter_map(|address| {
            self.causes.get(address).map(|cause| format!("{address}: {cause}"))
        });
        let cause = causes.collect::<Vec<_>>().join("; ");
        let error = self.lasting_refusal.unwrap_or(match self.cluster {
            Some(cluster) => Error::NoLeader { cluster: cluster.into(), cause },
            None => Error::Unreachable(cause),
        });
        ConnectError { error, tls_failed: self.tls_failed }
    }
}
