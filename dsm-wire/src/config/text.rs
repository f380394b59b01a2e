//! Reading text files as editors save them.

use std::io;
use std::path::Path;

/// Reads UTF-8 with or without a byte-order mark, or UTF-16 with one.
pub fn read_text(path: &Path) -> io::Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
        }
        _ => None,
    };
    let not_utf8 = |what: &str| {
        let message = format!("{what} is not UTF-8 text; save the file as UTF-8");
        io::Error::new(io::ErrorKind::InvalidData, message)
    };
    let text = match &std::fs::read(path)?[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            let text = str::from_utf8(rest).map_err(|error| {
                let line = rest[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
                not_utf8(&format!("line {line}"))
            });
            Some(text?.to_owned())
        }
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| not_utf8("it"))
}

/// Reads a file as [`plain_pem`].
pub fn read_pem_text(path: &Path) -> io::Result<String> {
    Ok(plain_pem(&read_text(path)?))
}

/// PEM text without its indents, blank lines and line-end style, so that it can be compared.
pub fn plain_pem(text: &str) -> String {
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    lines.flat_map(|line| [line, "\n"]).collect()
}

/// Points out a character that a web page or a word processor puts in place of a plain one.
pub(crate) fn look_alike(line: &str) -> Option<String> {
    let is_odd =
        |c: &char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}‘’“”".contains(*c);
    let code = u32::from(line.chars().find(is_odd)?);
    Some(format!(
        "the line has the character U+{code:04X}; type it again with plain spaces and quotes"
    ))
}
