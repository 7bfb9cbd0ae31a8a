//! An engine's state as text, in two views.

use std::time::Duration;

use headrace_fixtures::Serde;
use headrace_wire::frame::{Greeting, Hello, ReplyFrame};
use headrace_wire::{ChangeQuery, ListQuery, Reply, Request, codec};

use crate::cluster::Stored;
use crate::core::Restorer;
use crate::policy::Policy;
use crate::sim::disk::SimDisk;
use crate::sim::rig::{Rig, ask};
use crate::storage;

/// All that a client of protocol `version` can see, an entry a line. It leaves out what is not
/// stored: times and counts since the start, and the wording of why a job waits.
pub(super) fn seen_by_client(rig: &mut Rig, version: u32) -> Vec<String> {
    let mut client = rig.machine.accept(1 << 20, rig.now);
    client.send(&Hello { max_version: version, ..Hello::new(u64::MAX, String::new()) });
    rig.sync();
    client.receive::<Greeting>().unwrap();
    let mut call = |request| {
        ask(&client, request);
        rig.sync();
        client.receive::<ReplyFrame>().unwrap().reply
    };
    let mut seen = Vec::new();

    let list = Request::List(ListQuery::default().max(1000).into());
    let Reply::Page(mut page) = call(list) else { panic!() };
    assert_eq!(page.next, None);
    page.jobs.sort_by(|one, other| one.spec.id.cmp(&other.spec.id));
    for listed in page.jobs {
        let Reply::Job(mut job) = call(Request::Show(listed.spec.id)) else { panic!() };
        if !job.state.is_final() {
            job.reason.clear();
        }
        seen.push(Reply::Job(job));
    }
    let Reply::Stats(queues) = call(Request::Stats) else { panic!() };
    seen.extend(queues.into_iter().map(|queue| {
        let queue = queue.oldest_pending(Duration::ZERO).claims(0).claims_waited(Duration::ZERO);
        Reply::Stats(vec![queue])
    }));
    let Reply::Sets(mut sets) = call(Request::ListSets(0)) else { panic!() };
    sets.sets.sort_by(|one, other| one.0.name.cmp(&other.0.name));
    seen.extend([Reply::Sets(sets), call(Request::Schedules)]);
    let Reply::Workers(workers) = call(Request::Workers) else { panic!() };
    let stored = workers.into_iter().filter(|worker| worker.quarantined || worker.running > 0);
    seen.push(Reply::Workers(stored.map(|worker| worker.silent_for(Duration::ZERO)).collect()));
    let changes = Request::Changes(ChangeQuery::default().after(0));
    let Reply::Changes(feed) = call(changes) else { panic!() };
    let alone = |change| Reply::Changes(feed.clone().changes(vec![change]));
    seen.extend(feed.changes.iter().cloned().map(alone));

    let mut bytes = Vec::new();
    seen.iter().for_each(|reply| codec::encode(reply, &mut bytes));
    Serde::of::<Reply>().meanings(&bytes)
}

/// The items of the snapshot that would replace all of a folder. They also hold what no client
/// sees, such as the turns of groups.
pub(super) fn compacted(disk: &SimDisk) -> Vec<u8> {
    items_of(&restored(disk))
}

pub(super) fn restored(disk: &SimDisk) -> Restorer {
    let mut stored = Stored::new(Policy::default(), 0);
    storage::scan(&disk.folder(), &mut |record, _| stored.replay(record)).unwrap();
    stored.into_db().unwrap()
}

/// The items of an older snapshot, as this version would write them.
pub(super) fn rewritten(items: &[u8]) -> Vec<u8> {
    let mut restorer = Restorer::new(Policy::default(), 0);
    restorer.load_chunk(items).unwrap();
    items_of(&restorer)
}

fn items_of(restorer: &Restorer) -> Vec<u8> {
    let mut items = Vec::new();
    restorer
        .image()
        .write_chunks(&mut |chunk| std::io::Write::write_all(&mut items, chunk))
        .unwrap();
    items
}
