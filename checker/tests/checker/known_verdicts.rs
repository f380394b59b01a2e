//! Published histories whose verdicts come from other checkers.

use std::path::PathBuf;
use std::{env, fs};

use dsm_checker::History;

use crate::script::verdict;

#[test]
#[ignore = "needs DSM_HISTORIES, a folder of histories with an expected.tsv"]
fn agrees_with_every_known_verdict() {
    let folder = PathBuf::from(env::var_os("DSM_HISTORIES").expect("DSM_HISTORIES is not set"));
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    let rows: Vec<_> = table.lines().skip(1).collect();
    assert!(!rows.is_empty());
    let disagrees = |row: &&str| {
        let [file, model, expected] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row:?} is not a file, a model and a verdict");
        };
        let history = History::parse(&fs::read(folder.join(file)).unwrap()).unwrap();
        verdict(&history, model.parse().unwrap()).to_string() != expected
    };
    assert_eq!(rows.into_iter().filter(disagrees).collect::<Vec<_>>(), [""; 0]);
}
