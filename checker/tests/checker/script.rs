//! A short notation for histories, and the assertions that the tests share.

use std::collections::HashMap;
use std::time::Duration;

use dsm_checker::{Action, Event, EventKind, History, Model, Verdict, check};

use crate::naive::{self, Call};

pub const AMPLE: Duration = Duration::from_secs(120);

/// Builds a history from operations separated by `;`, such as `0 write x 1; 1 cas x 1 2`.
///
/// An operation is invoked and then completes at once as `ok`, unless a last word says otherwise:
/// `fail`, `info`, or `begin` to leave it open until the same operation appears with `end`.
pub fn history(script: &str) -> History {
    let events = script.split(';').flat_map(|operation| {
        let words: Vec<_> = operation.split_whitespace().collect();
        let number = |index: usize| words[index].parse::<i64>().unwrap();
        let action = match words[1] {
            "read" => Action::Read(Some(number(3).into())),
            "write" => Action::write(number(3)),
            _ => Action::cas(number(3), number(4)),
        };
        let kinds = match words[words.len() - 1] {
            "begin" => vec![EventKind::Invoke],
            "end" => vec![EventKind::Ok],
            "fail" => vec![EventKind::Invoke, EventKind::Fail],
            "info" => vec![EventKind::Invoke, EventKind::Info],
            _ => vec![EventKind::Invoke, EventKind::Ok],
        };
        let (process, key) = (words[0], words[2]);
        let event = move |kind| Event { process: process.into(), kind, key: key.into(), action };
        kinds.into_iter().map(event)
    });
    History::from_events(events).unwrap()
}

pub fn text(history: &History) -> String {
    let mut bytes = Vec::new();
    history.write_to(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

pub fn verdict(history: &History, model: Model) -> Verdict {
    check(history, model, AMPLE).unwrap()
}

pub fn allows(model: Model, script: &str) -> bool {
    let verdict = verdict(&history(script), model);
    assert_ne!(verdict, Verdict::Unknown);
    verdict == Verdict::Valid
}

/// The indices of the operations that explain why `model` forbids `history`.
#[track_caller]
pub fn culprits(history: &History, model: Model) -> Vec<usize> {
    match verdict(history, model) {
        Verdict::Invalid(violation) => violation.operations().iter().map(|id| id.0).collect(),
        other => panic!("the history is {other}"),
    }
}

/// Checks that `model` agrees with `oracle` on every history, and that both verdicts are common.
#[track_caller]
pub fn assert_agreement(
    model: Model,
    histories: impl Iterator<Item = History>,
    oracle: impl Fn(&History) -> bool,
) {
    let (mut valid, mut invalid) = (0, 0);
    for history in histories {
        match (verdict(&history, model), oracle(&history)) {
            (Verdict::Valid, true) => valid += 1,
            (Verdict::Invalid(_), false) => invalid += 1,
            (verdict, _) => panic!("{model} wrongly gives {verdict:?} for\n{}", text(&history)),
        }
    }
    let counts = format!("{model}: {valid} valid and {invalid} invalid");
    assert!(valid * 20 > invalid && invalid * 20 > valid, "{counts}");
}

/// Checks that `oracle` rejects each explanation when its operations are all there is.
#[track_caller]
pub fn assert_explanations_stand_alone(
    model: Model,
    histories: impl Iterator<Item = History>,
    oracle: impl Fn(&History) -> bool,
) {
    let mut explained = 0;
    for history in histories.filter(|history| verdict(history, model) != Verdict::Valid) {
        let culprits = culprits(&history, model);
        let (mut invoked, mut is_kept) = (0, HashMap::new());
        let excerpt = History::from_events(history.events().filter(|event| {
            if event.kind == EventKind::Invoke {
                is_kept.insert(event.process.clone(), culprits.contains(&invoked));
                invoked += 1;
            }
            is_kept[&event.process]
        }));
        let excerpt = excerpt.unwrap();
        assert!(!oracle(&excerpt), "{culprits:?} of\n{}", text(&history));

        // It must not be invalid merely because the write of a value was left out.
        let (all, kept) = (naive::calls(&history), naive::calls(&excerpt));
        let has_source = |calls: &[Call], read| calls.iter().any(|write| write.is_source_of(read));
        assert!(kept.iter().all(|read| has_source(&kept, read) == has_source(&all, read)));
        explained += 1;
    }
    assert!(explained > 10);
}
