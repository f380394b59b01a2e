//! From each contestant's figures to one ratio.

use anyhow::{Context, Result};

use super::Outcome;
use crate::race::{Figure, Record, Unit, median};
use crate::systems::Dsm;
use crate::table::rounded;

/// The figure of each round, for each contestant.
pub struct Scores {
    unit: Unit,
    contestants: Vec<(String, Vec<f64>)>,
}

impl Scores {
    pub fn new(unit: Unit) -> Self {
        Self { unit, contestants: Vec::new() }
    }

    pub fn of(records: Vec<Record>, figure: Figure) -> Self {
        let figures = |it: Record| (it.name, it.turns.iter().map(|turn| figure.of(turn)).collect());
        Self { unit: figure.unit(), contestants: records.into_iter().map(figures).collect() }
    }

    pub fn add(&mut self, name: &str, figure: f64) {
        match self.contestants.iter_mut().find(|(known, _)| known == name) {
            Some((_, figures)) => figures.push(figure),
            None => self.contestants.push((name.to_owned(), vec![figure])),
        }
    }

    /// Sets dsm's best median against the peers' best, and shows every round on standard error.
    pub fn judge(self, row: &str) -> Result<Outcome> {
        let unit = self.unit;
        let medians = self.contestants.into_iter().map(|(name, figures)| {
            let shown: Vec<String> = figures.iter().copied().map(rounded).collect();
            eprintln!("  {name}, {}: {}", unit.name(), shown.join("  "));
            (name, median(figures))
        });
        let sides: (Vec<_>, Vec<_>) = medians.partition(|(name, _)| name.starts_with(Dsm::NAME));
        let best = |side: Vec<(String, f64)>| {
            let best = side.into_iter().max_by(|a, b| unit.ratio(a.1, b.1).total_cmp(&1.0));
            best.context("one side was not measured")
        };
        let ((_, ours), (against, peer)) = (best(sides.0)?, best(sides.1)?);
        let (ratio, unit) = (unit.ratio(ours, peer), unit.name().to_owned());
        Ok(Outcome { row: row.to_owned(), ours, peer, unit, ratio, against })
    }
}
