//! Entry points for the fuzz targets: each reader of the store's folder, on any bytes.

use headrace_wire::codec;

use super::entry::Entry;
use super::folder::FileName;
use super::ledger::Ledger;
use super::pack;

/// Whatever a reader accepts must be just what the store would have written.
pub fn disk(input: &[u8]) {
    let mut written = Vec::new();
    pack::records(input).for_each(|(_, record)| record.write(&mut written));
    assert!(input.starts_with(&written));

    // No fuzzer can guess a CRC, so the input is also read as the rest of one record.
    let sealed = [&crc32fast::hash(input).to_le_bytes(), input].concat();
    if let Some(record) = pack::Record::read(&sealed) {
        assert!(sealed[pack::HEADER_BYTES..].starts_with(record.value));
    }
    if let Some((text, file)) =
        str::from_utf8(input).ok().and_then(|it| Some((it, FileName::parse(it)?)))
    {
        assert_eq!(file.to_string(), text);
    }
    if let Ok(entry) = codec::decode::<Entry>(input) {
        written.clear();
        codec::encode(&entry, &mut written);
        assert_eq!(codec::decode(&written).ok(), Some(entry));
    }
    if let Ok(mut ledger) = codec::decode::<Ledger>(input) {
        let before = ledger.sum();
        ledger.newer_bytes(ledger.oldest_pack().or(ledger.oldest_group()).unwrap_or(0));
        ledger.parts().collect::<Vec<_>>().into_iter().for_each(|part| _ = ledger.remove(part));
        assert!(ledger.sum().bytes <= before.bytes);
    }
}
