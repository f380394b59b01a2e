//! Reads a history from the bytes of a file, as editors and shells save them.

use std::borrow::Cow;

use super::fields::Fields;
use super::{EventKind, History, HistoryError, Line, Problem};

const BYTE_ORDER_MARK: char = '\u{feff}';

impl History {
    /// Parses JSON Lines in UTF-8 or UTF-16. Byte-order marks, blank lines, unknown fields and the
    /// kind of line ending make no difference. Events keep the line numbers of the file.
    pub fn parse(bytes: &[u8]) -> Result<Self, HistoryError> {
        let text = decode(bytes)?;
        let line_end = if text.contains('\n') { '\n' } else { '\r' };
        let mut parser = Parser::default();
        for (index, text) in text.split(line_end).enumerate() {
            // Joining files leaves their marks in the middle.
            let text = text.trim_matches(|c: char| c.is_whitespace() || c == BYTE_ORDER_MARK);
            if !text.is_empty() {
                let line = Line(index + 1);
                parser.accept(line, text).map_err(|problem| HistoryError { line, problem })?;
            }
        }
        Ok(parser.history)
    }
}

#[derive(Default)]
struct Parser {
    history: History,
    /// The first invocation, and whether it named a key. All the others must do as it did.
    first: Option<(Line, bool)>,
}

impl Parser {
    fn accept(&mut self, line: Line, text: &str) -> Result<(), Problem> {
        let fields = object(text)?;
        let open = self.history.open_operation(&fields.process()?);
        let event = fields.event(open.map(|open| (self.history.key(open), open.action)))?;
        if event.kind == EventKind::Invoke {
            let (other, has_key) = *self.first.get_or_insert((line, fields.has_key()));
            if has_key != fields.has_key() {
                return Err(Problem::MixedKeys { other });
            }
        }
        self.history.append(line, event)
    }
}

fn object(text: &str) -> Result<Fields, Problem> {
    if text.contains('\0') {
        return Err(Problem::Encoding);
    }
    if !text.starts_with('{') {
        return Err(Problem::Syntax { reason: "the line does not start with `{`".to_owned() });
    }
    serde_json::from_str(text).map_err(|error| {
        // The JSON parser saw this line alone, so its own line number would mislead.
        let reason = if error.is_eof() {
            "the line ends in the middle of an object".to_owned()
        } else {
            error.to_string().replace(" at line 1 column ", " at column ")
        };
        Problem::Syntax { reason }
    })
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, HistoryError> {
    // A history starts with an ASCII character, so a zero byte gives unmarked UTF-16 away.
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(Cow::Borrowed)
            .map_err(|error| undecodable_after(&bytes[..error.valid_up_to()])),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, HistoryError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| undecodable_after(text.as_bytes()))?);
    }
    if odd_byte.is_empty() { Ok(text.into()) } else { Err(undecodable_after(text.as_bytes())) }
}

fn undecodable_after(decoded: &[u8]) -> HistoryError {
    let line = Line(1 + decoded.iter().filter(|&&byte| byte == b'\n').count());
    HistoryError { line, problem: Problem::Encoding }
}
