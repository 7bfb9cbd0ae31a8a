//! When a generation begins and ends. No I/O, and no clock but the bucket's.
//!
//! A gateway acts on what it last listed for one *view lifetime*. A new generation is therefore
//! announced first, and becomes current only when every view from before has lapsed: no gateway
//! writes where another does not yet look. Generation N is last vouched for one view lifetime
//! after N+1 becomes current, and is deleted once N+2 is. Announcements lie the minimum retention
//! and a view lifetime apart, so whatever was vouched for stays for the minimum retention.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::names::{Format, IMPORT_PARTS, Marker, generation_of};

const MAX_VIEW_LIFETIME: Duration = Duration::from_mins(1);
/// S3 gives times in whole seconds.
pub(super) const CLOCK_STEP: Duration = Duration::from_secs(1);

/// How long a bucket keeps what is not used.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    least: Duration,
    usual: Duration,
    max_bytes: Option<u64>,
}

impl Retention {
    /// A generation lasts for `usual`, or until it holds half of `max_bytes`, but at least `least`.
    pub fn new(least: Duration, usual: Duration, max_bytes: Option<u64>) -> Self {
        Self { least, usual: usual.max(least), max_bytes }
    }

    pub(super) fn view_lifetime(self) -> Duration {
        (self.least / 4).min(MAX_VIEW_LIFETIME)
    }

    /// Format 1 is written for this long after a gateway that needs it was last heard of, which
    /// covers its restart.
    fn old_format_time(self) -> Duration {
        self.view_lifetime() * 10 + CLOCK_STEP * 2
    }

    /// The second lifetime allows for an announcement that shows later than its time says.
    fn notice(self) -> Duration {
        self.view_lifetime() * 2 + CLOCK_STEP
    }
}

/// The generations that a gateway uses, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct View {
    /// The one to write to.
    pub(super) current: u64,
    /// The next if it is announced, else the current.
    pub(super) newest: u64,
    /// The one to write in.
    pub(super) format: Format,
    /// Which bucket this is.
    pub(super) id: u64,
    /// Changes with whatever could make an earlier answer wrong, such as damage that was found.
    pub(super) epoch: u64,
    /// When a gateway that needs format 1 was last heard of.
    pub(super) old_clock: Option<Duration>,
    /// For each readable generation, the newest first.
    old_objects: [OldObjects; 3],
}

/// What a generation has of format 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum OldObjects {
    None,
    /// The log names them all.
    Imported,
    Unindexed,
}

impl View {
    /// Newest first.
    pub(super) fn readable(self) -> impl Iterator<Item = u64> {
        (self.oldest()..=self.newest).rev()
    }

    pub(super) fn oldest(self) -> u64 {
        self.current.saturating_sub(1)
    }

    /// The readable generations that may have objects of which the log says nothing.
    pub(super) fn unindexed(self) -> impl Iterator<Item = u64> {
        let generations = self.readable().zip(self.old_objects);
        generations.filter_map(|(it, old)| (old == OldObjects::Unindexed).then_some(it))
    }

    pub(super) fn has_old_objects(self) -> bool {
        self.old_objects != [OldObjects::None; 3]
    }

    pub(super) fn has_retired(self, generation: u64) -> bool {
        generation + 1 < self.current
    }
}

/// What one listing of the markers says.
#[derive(Clone, Debug)]
pub(super) struct State {
    pub(super) view: View,
    /// The markers that are still to be earned by importing.
    pub(super) imports: Vec<Marker>,
    /// It is time to announce the next generation.
    pub(super) is_due: bool,
    /// The current generation is full, and too young to end.
    pub(super) is_overfull: bool,
    /// Markers about retired generations.
    pub(super) obsolete: Vec<Marker>,
    /// The round and id of each pack whose index some gateway found damaged.
    pub(super) unreadable: Vec<(u64, u64)>,
}

impl State {
    /// Takes each marker with its time. `None` if there is no generation yet.
    pub(super) fn of(markers: &[(Marker, Duration)], retention: Retention) -> Option<Self> {
        let time_of =
            |wanted| markers.iter().find(|(marker, _)| *marker == wanted).map(|marker| marker.1);
        let begun = markers.iter().filter_map(|(marker, at)| match marker {
            Marker::Begun { generation } => Some((*generation, *at)),
            _ => None,
        });
        let (newest, announced_at) = begun.max()?;
        let old_clock = time_of(Marker::Clock);
        let now = old_clock.max(time_of(Marker::Clock2))?;
        let age = now.saturating_sub(announced_at);
        let current = if age >= retention.notice() { newest } else { newest.saturating_sub(1) };
        let old_until = old_clock.map(|at| at + retention.old_format_time());
        let format = if old_until.is_some_and(|it| now < it) { Format::One } else { Format::Two };
        let ids = markers.iter().map(|it| if let Marker::Id(id) = it.0 { id } else { 0 });
        let (id, old_objects) = (ids.fold(0, |all, id| all ^ id), [OldObjects::None; 3]);
        let mut view = View { current, newest, format, id, epoch: 0, old_clock, old_objects };

        // By then every view that says format 1 has lapsed.
        let (quiet_from, mut imports) = (old_until.map(|it| it + retention.notice()), Vec::new());
        for (at, generation) in view.readable().enumerate() {
            let begun_at = time_of(Marker::Begun { generation }).unwrap_or_default();
            let Some(quiet_from) = quiet_from.filter(|it| begun_at <= *it) else { continue };
            let clock_secs = old_clock.unwrap_or_default().as_secs();
            let parts =
                (0..IMPORT_PARTS).map(|part| Marker::Imported { generation, part, clock_secs });
            let undone: Vec<_> = parts.filter(|part| time_of(*part).is_none()).collect();
            view.old_objects[at] =
                if undone.is_empty() { OldObjects::Imported } else { OldObjects::Unindexed };
            imports.extend(undone.into_iter().filter(|_| now >= quiet_from));
        }
        let mut epoch = DefaultHasher::new();
        (id, current, format, view.old_objects, time_of(Marker::Damaged)).hash(&mut epoch);
        view.epoch = epoch.finish();

        let (mut written, mut obsolete, mut unreadable) = (HashMap::new(), Vec::new(), Vec::new());
        for (marker, _) in markers {
            match *marker {
                Marker::Wrote { generation, writer, bytes } if generation == newest => {
                    // A writer's previous count is there until it has been replaced.
                    let most = written.entry(writer).or_insert(0);
                    *most = bytes.max(*most);
                }
                Marker::Begun { generation }
                | Marker::Wrote { generation, .. }
                | Marker::Imported { generation, .. }
                    if view.has_retired(generation) =>
                {
                    obsolete.push(*marker);
                }
                Marker::Unreadable { round, .. } if view.has_retired(generation_of(round)) => {
                    obsolete.push(*marker);
                }
                Marker::Unreadable { round, id } => unreadable.push((round, id)),
                _ => {}
            }
        }
        let bytes = written.into_values().fold(0, u64::saturating_add);
        let is_full = retention.max_bytes.is_some_and(|max_bytes| bytes >= max_bytes / 2);
        let life = if is_full { retention.least } else { retention.usual };
        let is_due = age >= life.saturating_add(retention.view_lifetime() + CLOCK_STEP);
        Some(Self { view, imports, is_due, is_overfull: is_full && !is_due, obsolete, unreadable })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gateways that list at random moments, and announce long after they decided to.
    #[test]
    fn gateways_never_lose_sight_of_a_write_nor_delete_what_one_vouched_for() {
        let second = Duration::from_secs(1);
        let retention = Retention::new(40 * second, 40 * second, None);
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut begun = HashMap::from([(0, Duration::ZERO)]);
            let mut gateways: [Option<(State, Duration)>; 3] = Default::default();
            let mut promised_until = HashMap::new();
            for now in (0..2000).map(|step| second / 2 * step) {
                let stamp = Duration::from_secs(now.as_secs());
                match (random.u8(..12), &mut gateways[random.usize(..3)]) {
                    (0..3, gateway) => {
                        let markers = begun
                            .iter()
                            .map(|(&generation, at)| (Marker::Begun { generation }, *at));
                        let markers: Vec<_> = markers.chain([(Marker::Clock, stamp)]).collect();
                        *gateway = State::of(&markers, retention).map(|state| (state, now));
                    }
                    (3, Some((state, _))) if state.is_due => {
                        begun.insert(state.view.newest + 1, stamp);
                    }
                    _ => {}
                }
                let all = || gateways.iter().flatten();
                let live = || all().filter(|(_, at)| now - *at < retention.view_lifetime());
                for (writer, _) in live() {
                    let current = writer.view.current;
                    assert!(live().all(|it| it.0.view.readable().any(|read| read == current)));
                    promised_until.insert(current, now + retention.least);
                }
                for (generation, until) in &promised_until {
                    assert!(*until <= now || !all().any(|it| it.0.view.has_retired(*generation)));
                }
            }
            assert!(begun.len() > 10, "seed {seed} made {} generations", begun.len());
        }
    }
}
