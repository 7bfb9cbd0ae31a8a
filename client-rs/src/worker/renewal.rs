//! The one task that renews a client's leases. It runs only while there are any.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::leases::Due;
use crate::batches::statuses;
use crate::session::{Encoded, Session};

pub(super) async fn run(session: Arc<Session>, mut connection: watch::Receiver<bool>) {
    let (session, leases) = (&*session, &session.leases);
    // The engine answers renewals in order, so only the oldest batch is awaited.
    let mut unanswered = VecDeque::new();
    loop {
        let (asked, outage, mut due) = (Instant::now(), session.outage(), Due::default());
        let Some(next_look) = leases.table().take_due(asked, outage.as_deref(), &mut due) else {
            return;
        };
        if let Some(timeout) = due.leases.iter().map(|held| held.total_timeout).max() {
            let requests = Encoded::renewals(&due.renewals, timeout);
            let requests = requests.map(|all| all.into_iter().map(Encoded::urgent).collect());
            let replies = requests.map(|requests| session.submit(requests));
            unanswered.push_back(Box::pin(async move {
                let answers = async { statuses(replies?).await }.await;
                let answers = answers.unwrap_or_else(|error| vec![Err(error); due.leases.len()]);
                let mut table = leases.table();
                for (held, answer) in due.leases.iter().zip(&answers) {
                    table.answered(held, asked, answer);
                }
            }));
        }
        tokio::select! {
            biased;
            Some(()) = async { unanswered.front_mut()?.await; Some(()) } => {
                unanswered.pop_front();
            }
            Ok(()) = connection.changed() => leases.table().renew_all_now(Instant::now()),
            () = leases.changed.notified() => {}
            () = sleep_until(next_look) => {}
        }
    }
}
