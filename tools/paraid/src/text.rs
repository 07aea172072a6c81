// SPDX-License-Identifier: GPL-2.0

//! Reads users' text files, in whichever encoding and with whichever line ends they were saved.

use std::io::{self, BufReader, Cursor, ErrorKind, Read};

type UnitOf = fn([u8; 2]) -> u16;

/// Gives the first `len` bytes of an input, and the whole of it again.
pub fn peek(mut input: impl Read, len: u64) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

/// Drops a byte-order mark, and converts the UTF-16 that it declares. Other bytes pass unchanged.
pub fn as_utf8<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, mut input) = peek(input, 3)?;
    let (mark_len, unit_of): (_, Option<UnitOf>) = match head[..] {
        [0xEF, 0xBB, 0xBF] => (3, None),
        [0xFF, 0xFE, ..] => (2, Some(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] => (2, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    input.read_exact(&mut [0; 3][..mark_len])?;
    Ok(match unit_of {
        None => Box::new(input),
        Some(unit_of) => Box::new(Utf16 {
            input: BufReader::new(input),
            unit_of,
            converted: Cursor::default(),
        }),
    })
}

struct Utf16<R> {
    input: BufReader<R>,
    unit_of: UnitOf,
    converted: Cursor<String>,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.converted.position() == self.converted.get_ref().len() as u64 {
            let mut bytes = Vec::new();
            self.input.by_ref().take(4096).read_to_end(&mut bytes)?;
            // The two halves of a surrogate pair are converted together.
            let last = bytes.last_chunk().map(|&pair| (self.unit_of)(pair));
            if matches!(last, Some(0xD800..0xDC00)) {
                self.input.by_ref().take(2).read_to_end(&mut bytes)?;
            }
            let text = String::from_utf16(&units(&bytes, self.unit_of)).ok();
            let damage = "its UTF-16 is damaged: save it as UTF-8";
            let text = text.filter(|_| bytes.len() % 2 == 0);
            self.converted =
                Cursor::new(text.ok_or(io::Error::new(ErrorKind::InvalidData, damage))?);
        }
        self.converted.read(into)
    }
}

fn units(bytes: &[u8], unit_of: UnitOf) -> Vec<u16> {
    let (pairs, _) = bytes.as_chunks();
    pairs.iter().copied().map(unit_of).collect()
}

/// The text of a small file of settings. Its comments may be in any encoding, so bad bytes become
/// U+FFFD, and matter only where a value holds them.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit_of| String::from_utf16_lossy(&units(bytes, unit_of));
    match bytes {
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}

/// The numbered lines of such a text that say something, trimmed and without their `#` comments.
pub fn statements(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // DOS ended a file with U+001A.
    let is_blank = |c: char| c.is_whitespace() || "\u{feff}\x1a".contains(c);
    let lines = text.lines().flat_map(|line| line.split('\r'));
    let bare = lines.map(move |line| line.split('#').next().unwrap_or("").trim_matches(is_blank));
    (1..).zip(bare).filter(|(_, line)| !line.is_empty())
}

#[test]
fn utf16_is_converted_across_its_pieces_and_damage_is_named() {
    let convert = |bytes: &[u8]| io::read_to_string(as_utf8(bytes)?);
    let text = format!("a{}", "\u{1f4be}".repeat(3000));
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let marked = format!("\u{feff}{text}");
        let bytes: Vec<_> = marked.encode_utf16().flat_map(to_bytes).collect();
        assert_eq!(convert(&bytes).unwrap(), text);
        assert_eq!(convert(marked.as_bytes()).unwrap(), text);
        for cut in [1, 2] {
            let error = convert(&bytes[..bytes.len() - cut]).unwrap_err();
            assert!(error.to_string().contains("damaged"), "{error}");
        }
    }
}
