//! Ways to pick one interleaving.

use super::Step;
use super::run::Execution;
use crate::random::Random;
use crate::{ProcessId, Result};

/// Decides who moves next in [`System::run`](super::System::run). The same schedule always gives
/// the same run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// Random processes move in bursts of random length, and weak registers answer at random.
    ///
    /// The seed also picks how long bursts get: under some seeds processes alternate almost step by
    /// step, and under others one sleeps through whole operations of the rest.
    Random {
        /// Determines every decision.
        seed: u64,
    },
    /// Obstructs one process. After each few of its moves, the next rival in turn runs until it has
    /// finished a recorded operation or has to wait.
    Hostile {
        /// The process to obstruct.
        victim: ProcessId,
        /// How many moves it gets at a time. With 0 it waits until every rival has finished.
        moves: u32,
    },
    /// Takes the moves of an earlier run or a counterexample, and then stops.
    Replay(Vec<Step>),
}

impl Schedule {
    pub(super) fn drive<E>(&self, execution: &mut Execution<'_, E>) -> Result<()> {
        match self {
            Self::Random { seed } => random(execution, Random::new(*seed)),
            Self::Hostile { victim, moves } => hostile(execution, victim.index(), *moves),
            Self::Replay(steps) => execution.replay(steps.iter().map(|step| step.decision)),
        }
    }
}

/// A burst has up to 2 to this power of moves.
const LONGEST_BURST_EXPONENT: u64 = 10;

fn random<E>(execution: &mut Execution<'_, E>, mut random: Random) -> Result<()> {
    let longest_exponent = random.up_to(LONGEST_BURST_EXPONENT);
    loop {
        let running = execution.running();
        let Some(last) = running.len().checked_sub(1) else { return Ok(()) };
        let process = running[random.up_to(last as u64) as usize];
        let exponent = random.up_to(longest_exponent);
        for _ in 0..=random.up_to((1 << exponent) - 1) {
            if !execution.is_running(process) {
                break;
            }
            execution.step(process, |last| random.up_to(last))?;
        }
    }
}

fn hostile<E>(execution: &mut Execution<'_, E>, victim: usize, moves: u32) -> Result<()> {
    for turn in 0.. {
        for _ in 0..moves {
            if !execution.is_running(victim) {
                break;
            }
            execution.step(victim, |last| last)?;
        }
        let mut rivals = execution.running();
        rivals.retain(|&process| process != victim);
        if rivals.is_empty() {
            break;
        }
        let rival = rivals[turn % rivals.len()];
        let before = execution.milestones(rival);
        while execution.is_running(rival) && execution.milestones(rival) == before {
            execution.step(rival, |last| last)?;
        }
    }
    while execution.is_running(victim) {
        execution.step(victim, |last| last)?;
    }
    Ok(())
}
