//! Times each checker on generated histories: `cargo bench -p dsm-checker [-- MODEL]`.

#[path = "../tests/checker/generate.rs"]
mod generate;

use std::time::{Duration, Instant};

use dsm_checker::{History, Model, Verdict, check};
use generate::{Shape, one_process_at_a_time};

const LIMIT: Duration = Duration::from_secs(10);

fn main() {
    let chosen: Option<Model> = std::env::args().find_map(|argument| argument.parse().ok());
    if chosen.is_none() {
        parsing();
    }
    println!("model, case: valid/invalid/unknown, slowest check");
    for model in Model::ALL.into_iter().filter(|&model| chosen.is_none_or(|only| only == model)) {
        match model {
            Model::Linearizable => linearizable(),
            Model::Regular => {
                let shape = Shape { info: 0.1, ..Shape::new(1_000_000, 16, 4) };
                measure(model, "1M operations, 10% info", 1, |seed| shape.history(seed));
            }
            Model::Sequential => sequential(),
            _ => weak(model),
        }
    }
}

fn parsing() {
    let mut bytes = Vec::new();
    Shape::new(1_000_000, 16, 4).history(0).write_to(&mut bytes).expect("a vector takes any write");
    let start = Instant::now();
    let operations = History::parse(&bytes).expect("it was just written").operations().len();
    println!("parsing {operations} operations: {:.2?}", start.elapsed());
}

fn linearizable() {
    let run = |case, seeds, shape: Shape| {
        measure(Model::Linearizable, case, seeds, |seed| shape.history(seed));
    };
    let unique = Shape { info: 0.1, ..Shape::new(1_000_000, 16, 1) };
    run("1M unique, 16 processes, 10% info", 1, unique);
    run("the same with stale reads", 1, Shape { stale: 1e-4, ..unique });

    let repeated = Shape { values: Some(5), cas: 0.5, ..Shape::new(100_000, 10, 1) };
    run("100k of 5 values, 10 processes", 2, repeated);
    run("the same with 10% info", 2, Shape { info: 0.1, ..repeated });
    run("the same with stale reads", 2, Shape { stale: 1e-3, ..repeated });
    let short = Shape { operations: 2000, ..repeated };
    run("2k of 5 values, 2% info, stale reads", 10, Shape { info: 0.02, stale: 0.02, ..short });
    run("2k of 5 values, 10% info, stale reads", 10, Shape { info: 0.1, stale: 0.2, ..short });
    run("2k of 5 values, 50 processes, 5% info", 5, Shape { processes: 50, info: 0.05, ..short });
    let sparse = Shape { values: Some(100), info: 0.05, ..short };
    run("2k of 100 values, 5% info, stale reads", 10, Shape { stale: 0.01, ..sparse });
    run("2k of 100 values, 50 processes, 5% info", 5, Shape { processes: 50, ..sparse });
}

fn sequential() {
    let run = |case, seeds, shape: Shape| {
        measure(Model::Sequential, case, seeds, |seed| one_process_at_a_time(&shape.history(seed)));
    };
    let small = Shape { cas: 0.2, lag: 8, stale: 0.2, ..Shape::new(40, 8, 3) };
    run("40 operations, 8 processes", 1000, small);
    run("the same with 3 values", 1000, Shape { values: Some(3), ..small });
    let arbitrary = |seed| Shape { cas: 0.0, ..small }.arbitrary_history(seed);
    measure(Model::Sequential, "the same with arbitrary reads", 1000, arbitrary);

    let long = Shape { cas: 0.2, lag: 20, ..Shape::new(10_000, 8, 8) };
    run("10k operations, 8 processes", 3, long);
    run("the same with 2% info", 3, Shape { info: 0.02, ..long });
    run("the same with stale reads", 3, Shape { stale: 0.002, ..long });
    run("10k operations, 32 processes", 3, Shape { processes: 32, ..long });
    run("1k operations, 100 processes", 3, Shape { operations: 1000, processes: 100, ..long });
    run("100k operations, 8 processes", 1, Shape { operations: 100_000, ..long });
}

fn weak(model: Model) {
    let run = |case, shape: Shape| measure(model, case, 1, |seed| shape.history(seed));
    let shape = Shape { lag: 20, info: 0.02, ..Shape::new(10_000, 10, 8) };
    run("10k operations, 10 processes", shape);
    run("the same with stale reads", Shape { stale: 0.02, ..shape });
    run("10k operations, 1000 processes", Shape { processes: 1000, ..shape });
    run("1M operations, 10 processes", Shape { operations: 1_000_000, ..shape });
}

/// The time includes shrinking a violation, but not making the history.
fn measure(model: Model, case: &str, seeds: u64, history: impl Fn(u64) -> History) {
    let (mut valid, mut invalid, mut unknown, mut slowest) = (0, 0, 0, Duration::ZERO);
    for history in (0..seeds).map(history) {
        let start = Instant::now();
        match check(&history, model, LIMIT).expect("the history suits the model") {
            Verdict::Valid => valid += 1,
            Verdict::Invalid(_) => invalid += 1,
            Verdict::Unknown => unknown += 1,
        }
        slowest = slowest.max(start.elapsed());
    }
    println!("{model}, {case}: {valid}/{invalid}/{unknown}, {slowest:.2?}");
}
