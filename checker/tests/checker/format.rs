//! Recording, writing and parsing histories.

use dsm_checker::{
    Action, Event, History, Line, Model, Outcome, Problem, Recorder, Verdict, check,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::generate::Shape;
use crate::script::{AMPLE, history, text, verdict};

const INVOKE: &str = r#"{"process":0,"type":"invoke","f":"write","key":"é","value":4}"#;
const OK: &str = r#"{"process":0,"type":"ok","f":"write","key":"é","value":4}"#;

fn events(bytes: impl AsRef<[u8]>) -> Vec<Event> {
    History::parse(bytes.as_ref()).unwrap().events().collect()
}

fn error(bytes: impl AsRef<[u8]>) -> String {
    History::parse(bytes.as_ref()).unwrap_err().to_string()
}

#[test]
fn written_history_reads_back_the_same() {
    let history = Shape { cas: 0.5, info: 0.2, ..Shape::new(200, 4, 3) }.history(0);
    assert_eq!(events(text(&history)), history.events().collect::<Vec<_>>());
}

#[test]
fn event_has_one_spelling_when_written() {
    assert_eq!(serde_json::to_string(&events(INVOKE)[0]).unwrap(), INVOKE);
}

#[test]
fn way_of_saving_makes_no_difference() {
    let plain = format!("{INVOKE}\n{OK}\n");
    let marked = format!("\u{feff}{INVOKE}\r\n\r\n  {OK}");
    let variants = [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        plain.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        plain.replace('\n', "\r").into_bytes(),
        plain.replace('{', r#"{"time": [1.5, {}], "#).into_bytes(),
        plain.replace(":4", ":4.0").replace(":0", r#":"0""#).replace("ok", "OK").into_bytes(),
        format!("{INVOKE}\n{}", r#"{"process":0,"type":"ok","f":"write"}"#).into_bytes(),
    ];
    for variant in variants {
        assert_eq!(events(variant), events(&plain));
    }
}

#[test]
fn values_span_both_64_bit_ranges() {
    for (text, action) in
        [("-1", Action::write(-1)), ("18446744073709551615", Action::write(!0u64))]
    {
        assert_eq!(events(INVOKE.replace('4', text))[0].action, action);
    }
    for text in ["18446744073709551616", "4.5", "true", "null", r#""four""#] {
        assert!(error(INVOKE.replace('4', text)).starts_with(r#"line 1: "value" is "#));
    }
}

#[test]
fn keys_may_be_left_out_everywhere_but_not_somewhere() {
    let keyless = format!("{INVOKE}\n{OK}\n").replace(r#""key":"é","#, "");
    assert_eq!(events(&keyless).len(), 2);
    let mixed = History::parse(format!("{keyless}{INVOKE}").as_bytes()).unwrap_err();
    assert_eq!((mixed.line, mixed.problem), (Line(3), Problem::MixedKeys { other: Line(1) }));
}

#[test]
fn malformed_line_is_named_with_its_cause() {
    let cases = [
        (INVOKE.to_owned(), "while the one from line 1 is still open"),
        (OK.replace(":0", ":1"), "process 1 completes an operation but has none open"),
        (OK.replace('4', "5"), r#"completes `write "é" = 5`, but its process invoked"#),
        (OK.replace('é', "y"), r#"completes `write "y" = 4`"#),
        (OK.replace("write", "read"), r#"completes `read "é" -> 4`"#),
        (OK.replace("write", "add"), r#""f" is "add"; make it "read", "write" or "cas""#),
        (OK.replace("write", "cas"), "[from, to]"),
        (OK.replace("ok", "done"), r#""type" is "done""#),
        (OK.replace("process", "thread"), r#""process" is missing"#),
        (OK.replace('}', ""), "ends in the middle of an object"),
        (format!("{OK},"), "trailing characters at column"),
        (format!("[{OK}]"), "one whole JSON object on each line"),
        (OK.replace('4', &"[".repeat(100_000)), "recursion limit"),
    ];
    for (line, cause) in cases {
        let message = error(format!("{INVOKE}\n\n{line}\n"));
        assert!(message.starts_with("line 3: ") && message.contains(cause), "{message}");
    }
}

#[test]
fn legacy_code_page_is_refused_with_its_line() {
    assert!(error(b"\n{\"key\": \"\xe9\"}").starts_with("line 2: this is not UTF-8"));
}

#[test]
fn text_from_the_file_is_escaped_when_printed() {
    let Verdict::Invalid(violation) = verdict(&history("0 read \x1b[2J 1"), Model::Regular) else {
        panic!("nothing wrote 1");
    };
    for message in [violation.to_string(), error(INVOKE.replace("write", r"\u001b[2J"))] {
        assert!(message.contains(r"\u{1b}[2J") && !message.contains('\x1b'), "{message:?}");
    }
}

#[test]
fn recorder_takes_a_dropped_call_as_unknown() {
    let recorder = Recorder::new();
    drop(recorder.invoke(0, "x", Action::write(1)));
    recorder.invoke(0, "x", Action::cas(1, 2)).fail();
    let read = recorder.invoke(0, "x", Action::read());
    let history = recorder.history().unwrap();
    let outcomes: Vec<_> = history.operations().iter().map(|operation| operation.outcome).collect();
    assert_eq!(outcomes, [Outcome::Info(Line(2)), Outcome::Fail(Line(4)), Outcome::Open]);

    read.ok();
    assert_eq!(recorder.history().unwrap_err().problem, Problem::ReadWithoutValue);
}

#[test]
fn model_names_parse_in_any_case_and_a_wrong_one_lists_them() {
    let message = "strict".parse::<Model>().unwrap_err().to_string();
    for model in Model::ALL {
        assert_eq!(model.name().to_uppercase().parse(), Ok(model));
        assert!(message.contains(model.name()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_file_gets_a_verdict_or_a_line_number(
        seed: u64,
        place: prop::sample::Index,
        byte in prop_oneof![any::<u8>(), b'0'..=b'9'],
    ) {
        let shape = Shape { info: 0.2, ..Shape::new(8, 3, 2) };
        let mut bytes = text(&shape.history(seed)).into_bytes();
        *place.get_mut(&mut bytes) = byte;
        match History::parse(&bytes) {
            Ok(history) => for model in Model::ALL {
                prop_assert_ne!(check(&history, model, AMPLE), Ok(Verdict::Unknown));
            },
            Err(error) => prop_assert!((1..=17).contains(&error.line.0)),
        }
    }
}
