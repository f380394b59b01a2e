//! `dsm demo litmus`: what each model lets a program see, and what it costs to see less.

use std::time::Duration;

use anyhow::Result;
use dsm_checker::Verdict;
use dsm_client::Model;
use dsm_harness::{Litmus, MODELS, Trial, promise_of};

use crate::exit::Exit;
use crate::output;

const LEGEND: &str = "\
seen: the anomaly happened.  allowed: the model permits it, but it was not seen.
forbidden: the model rules it out, and it was not seen.  The checker judged every run.
* With a lock round every access. Without synchronization these models promise nothing.

The last column is the price. No node could hear another for a second: the models that
allow store buffering answered anyway, and those that forbid it needed a majority.
An abd client still had one, because it talks to the replicas itself.";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The exit code is 1 if any run breaks the promise of its model.

Example:
  dsm demo litmus --rounds 5")]
pub struct Args {
    /// How many times to run each test
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=20))]
    rounds: u8,
}

/// Every run of one test.
struct Column {
    test: Litmus,
    trials: Vec<Trial>,
}

impl Column {
    fn trials_of(&self, model: Model) -> impl Iterator<Item = &Trial> {
        self.trials.iter().filter(move |trial| trial.model == model)
    }

    fn cell(&self, model: Model) -> Result<&'static str> {
        let is_seen = self.trials_of(model).any(|trial| trial.is_anomalous);
        let is_valid = self.trials_of(model).all(|trial| trial.verdict == Verdict::Valid);
        Ok(match (is_valid, self.test.is_allowed_by(model)?, is_seen) {
            (true, true, true) => "seen",
            (true, true, false) => "allowed",
            (true, false, false) => "forbidden",
            (false, _, _) | (_, false, true) => VIOLATED,
        })
    }

    fn quickest(&self, model: Model) -> Duration {
        self.trials_of(model).map(|trial| trial.elapsed).min().unwrap_or_default()
    }
}

const VIOLATED: &str = "VIOLATED";

pub async fn run(args: Args) -> Result<Exit> {
    output::note("Starting 3 nodes behind a fault proxy. In each test, x and y start at 0.");
    let cluster = super::cluster()?.start().await?;
    let mut columns = Litmus::ALL.map(|test| Column { test, trials: Vec::new() });
    for Column { test, trials } in &mut columns {
        output::note(format_args!("\n{}, {}: {}.", test.initials, test.name, test.harm));
        test.listing().for_each(|line| output::note(format_args!("  {line}")));
        for _ in 0..args.rounds {
            trials.extend(test.run(&cluster, &MODELS).await?);
        }
    }
    drop(cluster);
    output::note("");
    report(&columns)
}

fn report(columns: &[Column; 4]) -> Result<Exit> {
    let [sb, mp, wrc, iriw] = columns.each_ref().map(|column| column.test.initials);
    let mut rows = vec![["model", sb, mp, wrc, iriw, "SB took"].map(String::from)];
    for model in MODELS {
        let name = format!("{model}{}", if promise_of(model).is_none() { " *" } else { "" });
        let [sb, mp, wrc, iriw] = columns.each_ref().map(|column| column.cell(model));
        let took = output::millis(columns[0].quickest(model));
        rows.push([&name, sb?, mp?, wrc?, iriw?, &took].map(String::from));
    }
    let is_violated = rows.iter().flatten().any(|cell| cell == VIOLATED);
    output::table(rows)?;
    output::line(format_args!("\n{LEGEND}"))?;

    for Column { test, trials } in columns {
        for trial in trials {
            if let Verdict::Invalid(violation) = &trial.verdict {
                output::note(format_args!("\n{} on {}: {violation}", test.name, trial.model));
            }
        }
    }
    Ok(if is_violated { Exit::No } else { Exit::Done })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forbidden_outcome_fails_the_demo() {
        let store_buffering_on = |model| {
            let (verdict, elapsed) = (Verdict::Valid, Duration::ZERO);
            let mut columns = Litmus::ALL.map(|test| Column { test, trials: Vec::new() });
            columns[0].trials.push(Trial { model, is_anomalous: true, verdict, elapsed });
            report(&columns).unwrap()
        };
        assert_eq!(store_buffering_on(Model::Causal), Exit::Done);
        assert_eq!(store_buffering_on(Model::Sequential), Exit::No);
    }
}
