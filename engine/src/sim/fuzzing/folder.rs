//! A data folder whose files are damaged, with their checksums put right again or not.

use headrace_wire::codec::Batch;
use headrace_wire::{JobSpec, Request};

use super::frames::{FuzzClient, FuzzedEngine};
use super::input::FuzzInput;
use crate::sim::disk::SimDisk;
use crate::storage::disk::Disk;
use crate::storage::{self, Record, StorageError};

// The layout as docs/design/log-format.md gives it, on purpose not as the code under test does.
const FILE_HEADER_BYTES: usize = 64;
const BATCH_HEADER_BYTES: usize = 40;
const SECTOR_BYTES: usize = 512;
const STAMP_BYTES: usize = 4;

/// Recovery must refuse with a reason, or serve. Unless checksums were forged, it may read nothing
/// that was not written, and nothing that a recycled segment held before.
pub fn damaged_folder(input: &[u8]) {
    let (mut input, mut engine) = (FuzzInput(input), FuzzedEngine::new());
    let mut client = engine.greet(1);
    let requests = input.byte();
    if requests >= 192 {
        churn_into_a_recycled_segment(&mut engine, &mut client);
    }
    for _ in 0..requests % 24 {
        if input.byte() > 224 {
            engine.machine.node.journal.hasten_snapshot();
        }
        let request = input.request(&engine.leases);
        engine.call(&mut client, request);
    }
    if input.byte() % 2 == 1 {
        engine.machine.stop().unwrap();
    }
    let FuzzedEngine { disk, now, .. } = engine;
    // Whole files, because without its snapshot the log rightly yields batches that it had replaced.
    let finished = disk.list().unwrap().into_iter().filter(|name| !name.ends_with(".tmp"));
    let files: Vec<_> = finished.map(|name| own_bytes(&disk.read(&name).unwrap())).collect();
    let was_written = |record: &Vec<u8>| {
        files.iter().any(|file| file.windows(record.len()).any(|part| part == record))
    };
    let forges = input.byte() % 2 == 1;
    while !input.is_over() {
        damage(&disk, &mut input, forges);
    }

    let read = records(&disk);
    if let (Ok(read), false) = (&read, forges) {
        assert!(read.iter().all(was_written), "it read what nobody wrote");
    }
    let plan = storage::repair(&disk.folder(), false, &mut |_, _| Ok(()));
    assert_eq!(matches!(plan, Ok(None)), read.is_ok(), "verifying and repairing disagree");
    match FuzzedEngine::boot(disk.clone(), now) {
        Ok(mut engine) => {
            engine.check_serves();
            FuzzedEngine::boot(disk, now).unwrap().check_serves();
        }
        Err(StorageError::Damaged { .. } | StorageError::NewerFormat { .. }) => {}
        Err(error) => panic!("{error}"),
    }
}

fn churn_into_a_recycled_segment(engine: &mut FuzzedEngine, client: &mut FuzzClient) {
    let is_in_use = |file: &[u8]| {
        // It has a first batch, and a sector of an earlier segment.
        has_stamps(file)
            && !file[FILE_HEADER_BYTES..].starts_with(&[0; BATCH_HEADER_BYTES])
            && file.chunks(SECTOR_BYTES).skip(1).any(|sector| {
                !sector.starts_with(&[0; STAMP_BYTES]) && !sector.starts_with(&stamp(file))
            })
    };
    for n in 0..200 {
        let job = JobSpec::default().id(format!("churn-{n}"));
        engine.call(client, Request::Enqueue(Batch(vec![job.payload(vec![n; 3000])])));
        engine.call(client, Request::Cancel(format!("churn-{n}")));
        if n % 8 == 0 {
            engine.machine.node.journal.hasten_snapshot();
        }
        let names = engine.disk.list().unwrap();
        if names.iter().any(|name| is_in_use(&engine.disk.read(name).unwrap())) {
            return;
        }
    }
    panic!("no segment was recycled");
}

fn has_stamps(file: &[u8]) -> bool {
    file.starts_with(b"HDRC-LOG") && file.get(52) == Some(&1)
}

fn stamp(file: &[u8]) -> [u8; STAMP_BYTES] {
    (len_at(file, 36).unwrap() as u32).wrapping_mul(0x9e37_79b1).to_le_bytes()
}

/// The file without its stamps, up to the first sector that has another's.
fn own_bytes(file: &[u8]) -> Vec<u8> {
    if !has_stamps(file) {
        return file.to_vec();
    }
    let mut sectors = file.chunks(SECTOR_BYTES);
    let first = sectors.next().into_iter();
    first.chain(sectors.map_while(|it| it.strip_prefix(&stamp(file)))).flatten().copied().collect()
}

fn records(disk: &SimDisk) -> Result<Vec<Vec<u8>>, StorageError> {
    let mut records = Vec::new();
    let scan =
        storage::scan(&disk.folder(), &mut |(Record::Chunk(bytes) | Record::Events(bytes)), _| {
            records.push(bytes.to_vec());
            Ok(())
        });
    scan.map(|scan| _ = scan.summary()).map(|()| records)
}

fn damage(disk: &SimDisk, input: &mut FuzzInput<'_>, forges: bool) {
    let (names, choice) = (disk.list().unwrap(), usize::from(input.byte()));
    let Some(name) = choice.checked_rem(names.len()).map(|at| &names[at]) else { return };
    if choice >= 248 {
        return disk.remove(name).unwrap();
    }
    let mut bytes = disk.read(name).unwrap().to_vec();
    // Most of a segment is zeros, and damage there finds little.
    let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 64);
    let zeros = bytes.split_off(written.min(bytes.len()));
    input.damage(&mut bytes);
    if choice < 224 {
        bytes.extend(zeros);
    }
    if forges && bytes.len() >= FILE_HEADER_BYTES {
        let mut own = own_bytes(&bytes);
        forge_checksums(&mut own);
        let stamped = has_stamps(&bytes);
        let is_stamp = |at| stamped && at >= SECTOR_BYTES && at % SECTOR_BYTES < STAMP_BYTES;
        let places = bytes.iter_mut().enumerate().filter(|&(at, _)| !is_stamp(at));
        places.zip(own).for_each(|((_, place), byte)| *place = byte);
    }
    disk.state().file(name).unwrap().damage(|file| file.clone_from(&bytes));
}

fn crc(before: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(bytes);
    hasher.finalize()
}

fn len_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

fn forge_checksums(file: &mut [u8]) -> Option<()> {
    let put =
        |file: &mut [u8], at: usize, crc: u32| file[at..at + 4].copy_from_slice(&crc.to_le_bytes());
    let (mut at, mut chain) = (FILE_HEADER_BYTES, crc(0, &file[..FILE_HEADER_BYTES - 4]));
    put(file, at - 4, chain);
    while file.starts_with(b"HDRCSNAP") {
        let len = len_at(file, at)?;
        chain = crc(crc(chain, &file[at..at + 4]), file.get(at + 8..at + 8 + len)?);
        put(file, at + 4, chain);
        at += 8 + len;
    }
    // Of the folder's id and the segment's number.
    let seed = crc(crc(0, &file[12..20]), &file[36..44]);
    chain = seed;
    while file.get(at..at + BATCH_HEADER_BYTES)?.iter().any(|&byte| byte != 0) {
        let (events_at, len) = (at + BATCH_HEADER_BYTES, len_at(file, at + 4)?);
        chain = crc(chain, file.get(events_at..events_at + len).unwrap_or_default());
        put(file, at + 32, chain);
        put(file, at, crc(seed, &file[at + 4..events_at]));
        at = events_at + len + 1;
    }
    None
}
