//! Turns a file's bytes into text with plain line ends, however an editor or shell saved it.

/// The bytes stop being text at this line.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct NotText {
    pub(crate) line: usize,
}

/// Reads UTF-8, UTF-16 and UTF-32. A legacy code page is refused, since it cannot be told from
/// the others of its kind.
pub(crate) fn decode(bytes: Vec<u8>) -> Result<String, NotText> {
    // Without a byte order mark, wide text still shows by the zero bytes of its first, ASCII, character.
    let text = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(&bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes)
            .map_err(|error| stop_after(&error.as_bytes()[..error.utf8_error().valid_up_to()])),
    }?;
    if !text.contains(['\r', '\u{FEFF}', '\u{1A}']) {
        return Ok(text);
    }
    // Joined files have a mark where each part began, and old Windows tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.replace("\n\u{FEFF}", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, NotText> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(chars: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, NotText> {
    let mut text = String::new();
    for c in chars {
        text.push(c.ok_or_else(|| stop_after(text.as_bytes()))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(stop_after(text.as_bytes())) }
}

fn stop_after(good: &[u8]) -> NotText {
    NotText { line: 1 + good.iter().filter(|&&byte| byte == b'\n').count() }
}

#[cfg(test)]
mod tests {
    use super::{NotText, decode};

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let clean = "a = \"é𝄞\"\nb = 2\n";
        for mark in ["", "\u{FEFF}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", clean.replace('\n', line_end));
                let encodings: [Vec<u8>; 5] = [
                    text.clone().into(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                for bytes in encodings {
                    assert_eq!(decode(bytes).unwrap(), clean, "{text:?}");
                }
            }
        }
    }

    #[test]
    fn bytes_that_are_not_text_are_placed_by_line() {
        assert_eq!(decode(b"ok\ncaf\xE9\n".into()), Err(NotText { line: 2 }));
        assert_eq!(decode(b"\xFF\xFEa\0\n\0b".into()), Err(NotText { line: 2 }));
    }
}
