//! An event as a JSON object.
//!
//! Reading is liberal wherever there is only one thing that the writer can have meant: `4`, `4.0`
//! and `"4"` are one value, words may have any letter case, and a completion may leave out what
//! its invocation already said.

use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value as Json;

use super::event::abridge;
use super::{Action, Event, EventKind, Name, Problem, Value};

/// The key of every event in a history that names no keys.
const SOLE_KEY: &str = "register";

/// Past this magnitude a float may be the rounded form of several integers.
const EXACT_FLOATS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// The fields of one line, not yet interpreted. An absent field is null.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Fields {
    process: Json,
    #[serde(rename = "type")]
    kind: Json,
    f: Json,
    key: Json,
    value: Json,
}

impl Fields {
    pub fn process(&self) -> Result<Name, Problem> {
        name("process", &self.process)
    }

    pub fn has_key(&self) -> bool {
        !self.key.is_null()
    }

    /// Interprets the fields, given the key and action of the operation that the process has open.
    pub fn event(&self, open: Option<(&Name, Action)>) -> Result<Event, Problem> {
        let process = self.process()?;
        let kind = self.kind()?;
        let open = open.filter(|_| kind != EventKind::Invoke);
        let key = match open {
            _ if self.has_key() => name("key", &self.key)?,
            Some((key, _)) => key.clone(),
            None => SOLE_KEY.into(),
        };
        let action = self.action(kind, open.map(|(_, action)| action))?;
        Ok(Event { process, kind, key, action })
    }

    fn kind(&self) -> Result<EventKind, Problem> {
        let kinds = [
            ("invoke", EventKind::Invoke),
            ("ok", EventKind::Ok),
            ("fail", EventKind::Fail),
            ("info", EventKind::Info),
        ];
        let found = kinds.into_iter().find(|(word, _)| is_word(&self.kind, word));
        let expected = r#""invoke", "ok", "fail" or "info""#;
        found.map(|(_, kind)| kind).ok_or_else(|| bad("type", &self.kind, expected))
    }

    fn action(&self, kind: EventKind, invoked: Option<Action>) -> Result<Action, Problem> {
        // Some recorders put the error where the value of an unsuccessful operation would go.
        let says_nothing =
            self.value.is_null() || (kind != EventKind::Ok && self.value.is_string());
        let invoked = invoked.filter(|_| says_nothing);
        let bad_value = |expected| bad("value", &self.value, expected);

        if is_word(&self.f, "read") {
            if kind != EventKind::Ok {
                return Ok(Action::read());
            }
            let expected = "the 64-bit integer that was read (0 for a key never written)";
            integer(&self.value)
                .map(|value| Action::Read(Some(value)))
                .ok_or_else(|| bad_value(expected))
        } else if is_word(&self.f, "write") {
            (integer(&self.value).map(Action::Write))
                .or(invoked.filter(|action| matches!(action, Action::Write(_))))
                .ok_or_else(|| bad_value("the 64-bit integer to write"))
        } else if is_word(&self.f, "cas") {
            swap(&self.value)
                .or(invoked.filter(|action| matches!(action, Action::Cas { .. })))
                .ok_or_else(|| bad_value("a pair of 64-bit integers, [from, to]"))
        } else {
            Err(bad("f", &self.f, r#""read", "write" or "cas""#))
        }
    }
}

fn is_word(json: &Json, word: &str) -> bool {
    json.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case(word))
}

fn integer(json: &Json) -> Option<Value> {
    if let Some(text) = json.as_str() {
        return Value::parse(text.trim());
    }
    let whole = |float: &f64| float.fract() == 0.0 && float.abs() < EXACT_FLOATS;
    (json.as_u64().map(Value::from))
        .or_else(|| json.as_i64().map(Value::from))
        .or_else(|| json.as_f64().filter(whole).map(|float| Value::from(float as i64)))
}

fn swap(json: &Json) -> Option<Action> {
    let [from, to] = json.as_array()?.as_slice() else { return None };
    Some(Action::cas(integer(from)?, integer(to)?))
}

fn name(field: &'static str, json: &Json) -> Result<Name, Problem> {
    (json.as_str().map(Name::from))
        .or_else(|| integer(json).map(Name::from))
        .ok_or_else(|| bad(field, json, "a string or an integer"))
}

fn bad(field: &'static str, json: &Json, expected: &'static str) -> Problem {
    let found = match json {
        Json::Null => "missing or null".to_owned(),
        Json::String(text) => format!("{:?}", abridge(text)),
        other => abridge(&other.to_string()).escape_debug().to_string(),
    };
    Problem::BadField { field, found, expected }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let function = match self.action {
            Action::Read(_) => "read",
            Action::Write(_) => "write",
            Action::Cas { .. } => "cas",
        };
        let mut object = serializer.serialize_struct("Event", 5)?;
        object.serialize_field("process", &self.process)?;
        object.serialize_field("type", &self.kind)?;
        object.serialize_field("f", function)?;
        object.serialize_field("key", &self.key)?;
        match self.action {
            Action::Read(value) => object.serialize_field("value", &value)?,
            Action::Write(value) => object.serialize_field("value", &value)?,
            Action::Cas { from, to } => object.serialize_field("value", &[from, to])?,
        }
        object.end()
    }
}
