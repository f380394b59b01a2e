//! Pairs each acquire with its release.

use std::collections::{BTreeMap, HashMap};

use super::{Instruction, LockMode, ReleaseOutcome, Workload, WorkloadError};
use crate::history::Name;
use crate::trace::{ProcessIndex, number};

/// One holding of a lock. Instructions are given by their index in the workload.
pub(super) struct Section {
    pub token: u64,
    pub mode: LockMode,
    pub acquire: usize,
    pub release: Option<usize>,
}

pub(super) struct Sections<'a> {
    /// Each lock's sections, in the order of their tokens.
    pub by_lock: BTreeMap<&'a Name, Vec<Section>>,
    /// The process of each instruction.
    pub processes: Vec<ProcessIndex>,
    pub process_count: usize,
    /// How each section ended, under both its acquire and its release.
    outcomes: HashMap<usize, ReleaseOutcome>,
}

impl<'a> Sections<'a> {
    pub fn of(workload: &'a Workload) -> Result<Self, WorkloadError> {
        let mut by_lock = BTreeMap::<_, Vec<Section>>::new();
        let (mut numbers, mut processes) = (HashMap::new(), Vec::new());
        let (mut held, mut outcomes) = (HashMap::new(), HashMap::new());
        for (index, (process, instruction)) in workload.entries.iter().enumerate() {
            processes.push(number(&mut numbers, process));
            let not_held = || WorkloadError::NotHeld(workload.describe(index));
            match *instruction {
                Instruction::Acquire { ref lock, mode, token } => {
                    let sections = by_lock.entry(lock).or_default();
                    if held.insert((process, lock), sections.len()).is_some() {
                        return Err(WorkloadError::AlreadyHeld(workload.describe(index)));
                    }
                    sections.push(Section { token, mode, acquire: index, release: None });
                }
                Instruction::Release { ref lock, outcome } => {
                    let place = held.remove(&(process, lock)).ok_or_else(not_held)?;
                    let section = &mut by_lock.entry(lock).or_default()[place];
                    section.release = Some(index);
                    outcomes.extend([(section.acquire, outcome), (index, outcome)]);
                }
                Instruction::Write { guard: Some(ref lock), .. } => {
                    held.get(&(process, lock)).ok_or_else(not_held)?;
                }
                _ => {}
            }
        }
        by_lock.values_mut().for_each(|sections| sections.sort_by_key(|section| section.token));
        Ok(Self { by_lock, processes, process_count: numbers.len(), outcomes })
    }

    /// How the section that this instruction begins or ends was released, if it was.
    pub fn outcome(&self, instruction: usize) -> Option<ReleaseOutcome> {
        self.outcomes.get(&instruction).copied()
    }

    /// Settles a release of unknown outcome as refused.
    pub fn refuse(&mut self, release: usize) {
        self.outcomes.insert(release, ReleaseOutcome::Refused);
    }

    /// Two acquires that exclude each other, yet have one token.
    pub fn same_token(&self) -> Option<[usize; 2]> {
        let mut neighbours = self.by_lock.values().flat_map(|sections| sections.array_windows());
        let [a, b] = neighbours.find(|[a, b]| a.token == b.token && !a.can_overlap(b))?;
        Some([a.acquire, b.acquire])
    }
}

impl Section {
    pub fn can_overlap(&self, other: &Self) -> bool {
        self.mode == LockMode::Shared && other.mode == LockMode::Shared
    }
}
