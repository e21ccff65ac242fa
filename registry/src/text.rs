//! Text from outside: configuration files as people save them, and strings that must be safe to print.

use std::path::Path;

use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// Replaces control characters, which could drive a terminal or forge a log line, and shortens long text.
pub fn escape(text: &str) -> String {
    const MAX_CHARS: usize = 400;
    let mut out = String::new();
    for c in text.chars().take(MAX_CHARS) {
        if matches!(c, '"' | '\'' | '\\') {
            out.push(c);
        } else {
            out.extend(c.escape_debug());
        }
    }
    out.extend(text.chars().nth(MAX_CHARS).map(|_| "..."));
    out
}

/// Whether `text` is `pattern`, where each `*` stands for any characters.
pub fn glob(pattern: &str, text: &str) -> bool {
    let Some((prefix, pattern)) = pattern.split_once('*') else { return pattern == text };
    let Some(text) = text.strip_prefix(prefix) else { return false };
    (0..=text.len()).any(|skipped| text.get(skipped..).is_some_and(|rest| glob(pattern, rest)))
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and any line ending. `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<String>> {
    match std::fs::read(path) {
        Ok(bytes) => decode(&bytes).map(Some).map_err(|line| problem(path, line, "this is neither UTF-8 nor UTF-16")),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::Invalid(format!("{}: {error}", path.display()))),
    }
}

/// Reads a TOML file. Errors give the line's number but not its text, which may be secret.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(text) = read(path)? else { return Ok(None) };
    toml::from_str(&text).map(Some).map_err(|error| toml_problem(path, &text, &error))
}

/// The error that [`read_toml`] gives for a mistake in `text`, which was read from `path`.
#[doc(hidden)]
pub fn toml_problem(path: &Path, text: &str, error: &toml::de::Error) -> Error {
    let before = error.span().and_then(|span| text.as_bytes().get(..span.start)).unwrap_or_default();
    problem(path, line_after(before), error.message())
}

/// Reads a JSON file as a plain value: errors from typed parsing would quote the file's secrets.
pub(crate) fn read_json(path: &Path) -> Result<Option<serde_json::Value>> {
    let Some(text) = read(path)?.filter(|text| !text.trim().is_empty()) else { return Ok(None) };
    serde_json::from_str(&text).map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))
}

fn problem(path: &Path, line: usize, cause: &str) -> Error {
    Error::Invalid(format!("{}, line {line}: {}", path.display(), escape(cause.trim())))
}

fn line_after(before: &[u8]) -> usize {
    before.split(|&byte| byte == b'\n').count()
}

/// The text, or the number of the line that does not decode.
fn decode(bytes: &[u8]) -> std::result::Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let mut text = String::new();
        for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
            text.push(c.map_err(|_| line_after(text.as_bytes()))?);
        }
        if odd.is_empty() { Ok(text) } else { Err(line_after(text.as_bytes())) }
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| line_after(&bytes[..error.valid_up_to()]))?.to_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let saved = "\u{feff}a = \"é\"\r\nb = 1\r\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for text in [saved, &saved[3..]] {
            for bytes in [text.as_bytes().to_vec(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a = 1\nb = \"\xe9\"\n"), Err(2));
    }

    #[test]
    fn terminal_controls_are_escaped() {
        assert_eq!(escape("a\x1b[2J\n\u{202e}é\""), "a\\u{1b}[2J\\n\\u{202e}é\"");
    }
}
