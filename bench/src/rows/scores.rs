//! From each contestant's figures to one ratio.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Outcome;
use crate::race::{Figure, Record, Unit, median};
use crate::systems::Dsm;
use crate::table::{Cell, rounded};

/// One contestant's rounds: their median, and how far they spread.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Summary {
    fn of(figures: Vec<f64>) -> Self {
        let least = figures.iter().copied().fold(f64::INFINITY, f64::min);
        let most = figures.iter().copied().fold(0.0, f64::max);
        Self { median: median(figures), least, most }
    }
}

impl From<Summary> for Cell {
    fn from(summary: Summary) -> Self {
        let [median, least, most] = [summary.median, summary.least, summary.most].map(rounded);
        Self::Text(format!("{median} ({least} to {most})"))
    }
}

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
        let summaries = self.contestants.into_iter().map(|(name, figures)| {
            let shown: Vec<String> = figures.iter().copied().map(rounded).collect();
            eprintln!("  {name}, {}: {}", unit.name(), shown.join("  "));
            (name, Summary::of(figures))
        });
        let sides: (Vec<_>, Vec<_>) = summaries.partition(|(name, _)| name.starts_with(Dsm::NAME));
        let best = |side: Vec<(String, Summary)>| {
            let best =
                side.into_iter().max_by(|a, b| unit.ratio(a.1.median, b.1.median).total_cmp(&1.0));
            best.context("one side was not measured")
        };
        let ((_, ours), (against, peer)) = (best(sides.0)?, best(sides.1)?);
        let (ratio, unit) = (unit.ratio(ours.median, peer.median), unit.name().to_owned());
        Ok(Outcome { row: row.to_owned(), ours, peer, unit, ratio, against })
    }
}
