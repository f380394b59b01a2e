//! `dsm check` on files as people save them, and on histories whose verdicts are known.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::shell::Shell;

/// A process sees an answer but not its question: `pram` allows that, and `causal` does not.
const HISTORY: &str = r#"{"process": 0, "type": "invoke", "f": "write", "key": "x", "value": 1}
{"process": 0, "type": "ok", "f": "write", "key": "x", "value": 1}
{"process": 1, "type": "invoke", "f": "read", "key": "x", "value": null}
{"process": 1, "type": "ok", "f": "read", "key": "x", "value": 1}
{"process": 1, "type": "invoke", "f": "write", "key": "y", "value": 2}
{"process": 1, "type": "ok", "f": "write", "key": "y", "value": 2}
{"process": 2, "type": "invoke", "f": "read", "key": "y", "value": null}
{"process": 2, "type": "ok", "f": "read", "key": "y", "value": 2}
{"process": 2, "type": "invoke", "f": "read", "key": "x", "value": null}
{"process": 2, "type": "ok", "f": "read", "key": "x", "value": 0}
"#;

fn as_notepad_saves(text: &str) -> String {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
}

#[tokio::test]
async fn a_history_gets_the_same_verdict_however_it_was_saved() {
    let shell = Shell::new();
    let utf16 = as_notepad_saves(HISTORY).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [(&str, Vec<u8>); 6] = [
        ("plain", HISTORY.into()),
        ("notepad", as_notepad_saves(HISTORY).into()),
        ("utf-16", utf16),
        ("blank-lines", format!("\n{}", HISTORY.replace('\n', "\n \t\n\n")).into()),
        ("extra-fields", HISTORY.replace('}', r#", "time": 1.5, "at": {"node": "n1"}}"#).into()),
        ("unterminated", HISTORY.trim_end().into()),
    ];
    for (name, content) in files {
        shell.put(name, content);
        assert_eq!(
            shell.ok(&format!("check --model pram {name}")).await,
            format!("{name}: valid\n")
        );
        let causal = shell.run(&format!("check --model causal {name}")).await.exits(1);
        assert_eq!(causal.says(&["read \"x\" -> 0"]).text(), format!("{name}: invalid\n"));
    }
}

#[tokio::test]
async fn a_malformed_history_is_refused_with_its_line_number() {
    let shell = Shell::new();
    let mistakes = [
        r#"{"process": 3, "type": "invoke", "f": "wri"#,
        r#"{"process": 3, "type": "begin", "f": "read", "key": "x"}"#,
        r#"{"process": 3, "type": "invoke", "f": "write", "key": "x", "value": 1.5}"#,
        r#"{"process": 3, "type": "ok", "f": "read", "key": "x", "value": 1}"#,
        r#"{"process": 3, "type": "invoke", "f": "write", "key": "x", "value": 1}"#,
    ];
    for mistake in mistakes {
        shell.put("file", as_notepad_saves(&format!("{HISTORY}\n{mistake}\n")));
        shell.run("check --model causal file").await.fails(2, &["file: line 12"]);
    }
}

#[tokio::test]
async fn an_empty_history_is_valid_with_a_warning() {
    let run = Shell::new().feed("check --model causal -", b"\r\n").await;
    assert_eq!(run.exits(0).says(&["no operations"]).text(), "-: valid\n");
}

#[tokio::test]
#[ignore = "needs DSM_HISTORIES to name a folder of histories with an expected.tsv"]
async fn the_command_agrees_with_every_known_verdict() {
    let folder =
        PathBuf::from(std::env::var_os("DSM_HISTORIES").expect("DSM_HISTORIES is not set"));
    let table = std::fs::read_to_string(folder.join("expected.tsv")).unwrap();
    let mut by_model = BTreeMap::<&str, Vec<(&str, &str)>>::new();
    for row in table.lines().skip(1) {
        let [file, model, verdict] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row:?} is not a file, a model and a verdict");
        };
        by_model.entry(model).or_default().push((file, verdict));
    }
    assert!(!by_model.is_empty());

    for (model, rows) in by_model {
        let mut command = Shell::new().command(&format!("check --model {model}"));
        command.current_dir(&folder).args(rows.iter().map(|(file, _)| file));
        let output = command.output().await.unwrap();
        let expected: Vec<_> =
            rows.iter().map(|(file, verdict)| format!("{file}: {verdict}")).collect();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert_eq!(printed.lines().collect::<Vec<_>>(), expected, "as {model}");
        let any_invalid = rows.iter().any(|&(_, verdict)| verdict == "invalid");
        assert_eq!(output.status.code(), Some(any_invalid.into()));
    }
}
