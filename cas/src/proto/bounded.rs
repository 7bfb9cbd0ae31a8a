//! Decoding a client's blobs in bounded memory. An empty entry of a list is two bytes in a blob and
//! over a hundred once decoded, so entries are counted first.

use bytes::Bytes;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use super::{Message, reapi};
use crate::{Digest, Error, Result};

/// More than the largest directory has room for, at 70 bytes a file.
const MAX_FIELDS: usize = 500_000;

/// The tag and content of each field that is a message, a string or bytes. Other fields are passed
/// over, and it ends at a malformed one with an error.
pub(crate) fn delimited_fields(mut data: &[u8]) -> impl Iterator<Item = Result<(u32, &[u8])>> {
    let malformed = |cause: prost::DecodeError| Error::Invalid(cause.to_string());
    let mut next = move || {
        while !data.is_empty() {
            let mut rest = std::mem::take(&mut data);
            let (tag, kind) = decode_key(&mut rest).map_err(malformed)?;
            if kind == WireType::LengthDelimited {
                let len = decode_varint(&mut rest).map_err(malformed)?;
                let split = rest.split_at_checked(usize::try_from(len).unwrap_or(usize::MAX));
                let content;
                (content, data) = split.ok_or_else(|| Error::Invalid("it is cut short".into()))?;
                return Ok(Some((tag, content)));
            }
            skip_field(kind, tag, &mut rest, DecodeContext::default()).map_err(malformed)?;
            data = rest;
        }
        Ok(None)
    };
    std::iter::from_fn(move || next().transpose())
}

fn count(message: &[u8]) -> usize {
    delimited_fields(message).count()
}

fn decode_counted<M: Message + Default>(data: impl bytes::Buf, fields: usize) -> Result<M> {
    if fields > MAX_FIELDS {
        return Err(Error::Invalid(format!("it is over the limit of {MAX_FIELDS} entries")));
    }
    M::decode(data).map_err(|cause| Error::Invalid(cause.to_string()))
}

pub(crate) fn name_of<M>() -> &'static str {
    std::any::type_name::<M>().rsplit("::").next().unwrap_or_default()
}

/// Decodes the action, command or other shallow message that `digest` names.
pub(crate) fn decode<M: Message + Default>(digest: Digest, blob: Bytes) -> Result<M> {
    // An argument may look like a message, so a list within a field is counted by itself.
    let (own, widest) = delimited_fields(&blob).fold((0_usize, 0), |(own, widest), field| {
        (own + 1, field.map_or(0, |(_, content)| count(content)).max(widest))
    });
    let fields = own.max(widest);
    decode_counted(blob, fields)
        .map_err(|cause| Error::Invalid(format!("blob {digest} is no {}: {cause}", name_of::<M>())))
}

/// Decodes a directory, unless it has more entries and node properties than any real one.
pub fn decode_directory(data: &[u8]) -> Result<reapi::Directory> {
    // Where a file and a symlink keep their node properties, and the directory its own.
    let properties = |(tag, entry): (u32, &[u8])| {
        let nested = delimited_fields(entry)
            .map_while(Result::ok)
            .filter(|(inner, _)| matches!((tag, inner), (1, 6) | (3, 4)));
        if tag == 5 { count(entry) } else { nested.map(|(_, properties)| count(properties)).sum() }
    };
    let entries = delimited_fields(data).map_while(Result::ok);
    decode_counted(data, entries.map(|entry| 1 + properties(entry)).sum())
}

/// The memory that the entries of an encoded `ActionResult` take once decoded, beside their text.
/// Fails if it has more of them than any real one.
pub fn result_entry_bytes(result: &[u8]) -> Result<u64> {
    entry_bytes(result_entries(result))
}

/// As [`result_entry_bytes`], for an encoded `UpdateActionResultRequest`.
pub fn update_entry_bytes(request: &[u8]) -> Result<u64> {
    entry_bytes(fields_tagged(request, 3).map(result_entries).sum())
}

fn fields_tagged(message: &[u8], tag: u32) -> impl Iterator<Item = &[u8]> {
    let fields = delimited_fields(message).map_while(Result::ok);
    fields.filter_map(move |(its, content)| (its == tag).then_some(content))
}

fn result_entries(result: &[u8]) -> usize {
    // The node properties of a file and of a symlink, and the lists of the execution metadata.
    let nested = |tag, entry| match tag {
        2 => fields_tagged(entry, 7).map(count).sum(),
        10..=12 => fields_tagged(entry, 4).map(count).sum(),
        9 => count(entry),
        _ => 0,
    };
    delimited_fields(result).map_while(Result::ok).map(|(tag, entry)| 1 + nested(tag, entry)).sum()
}

fn entry_bytes(entries: usize) -> Result<u64> {
    if entries > MAX_FIELDS {
        return Err(Error::Invalid(format!(
            "the result is over the limit of {MAX_FIELDS} entries"
        )));
    }
    Ok((entries * size_of::<reapi::OutputFile>()) as u64)
}
