//! `dsm check`.

use dsm_checker::{Action, Model, Recorder};

use crate::shell::Shell;

/// A write of 1 completes, and another process then reads `seen`.
fn history(seen: u64) -> Vec<u8> {
    let (recorder, mut text) = (Recorder::new(), Vec::new());
    recorder.invoke(0, "x", Action::write(1)).ok();
    recorder.invoke(1, "x", Action::read()).ok_read(seen);
    recorder.history().unwrap().write_to(&mut text).unwrap();
    text
}

#[tokio::test]
async fn each_file_gets_a_line_and_the_gravest_decides_the_code() {
    let shell = Shell::new();
    shell.put("fresh", history(1));
    shell.put("stale", history(0));
    shell.put("broken", "{\"process\":");
    assert_eq!(shell.ok("check --model Linearizable fresh").await, "fresh: valid\n");

    let both = shell.run("check --model linearizable stale fresh").await.exits(1);
    assert_eq!(both.says(&["stale: ", "lines 3-4"]).text(), "stale: invalid\nfresh: valid\n");

    let mixed = shell.run("check --model linearizable broken missing stale").await.exits(2);
    assert_eq!(mixed.says(&["broken: line 1", "missing: cannot read"]).text(), "stale: invalid\n");

    let hurried = shell.run("check --model linearizable --time-limit 0 fresh").await.exits(4);
    assert_eq!(hurried.says(&["--time-limit"]).text(), "fresh: unknown\n");
}

#[tokio::test]
async fn only_the_real_time_models_forbid_a_stale_read() {
    let shell = Shell::new();
    for model in Model::ALL {
        let forbids = matches!(model, Model::Linearizable | Model::Regular);
        shell.feed(&format!("check --model {model} -"), &history(0)).await.exits(forbids.into());
    }
}
