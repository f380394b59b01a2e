//! Compares reads with the writes that they should have seen, when some may not have happened.
//!
//! A key's versions form a list, newest first. A version is in doubt if the release that published
//! it has an unknown outcome. Start by supposing that all such releases happened. If a read
//! contradicts its newest version and that one is in doubt, its release cannot have happened: rule
//! out all its writes, and look at the reads again.
//!
//! Nothing is ruled out unless it has to be. So a read that contradicts a version beyond doubt is
//! a violation whichever releases happened, and no combinations need to be tried.

use std::collections::HashMap;

use super::{Workload, invalid};
use crate::history::Value;
use crate::verdict::Verdict;

pub(super) type VersionIndex = usize;

/// Instructions are given by their index in the workload.
struct Version {
    write: usize,
    value: Value,
    /// The release of unknown outcome that it depends on.
    doubt: Option<usize>,
    older: Option<VersionIndex>,
}

struct Read {
    index: usize,
    value: Value,
    newest: Option<VersionIndex>,
}

#[derive(Default)]
pub(super) struct Versions {
    versions: Vec<Version>,
    reads: Vec<Read>,
}

impl Versions {
    pub fn add(
        &mut self,
        write: usize,
        value: Value,
        doubt: Option<usize>,
        older: Option<VersionIndex>,
    ) -> VersionIndex {
        self.versions.push(Version { write, value, doubt, older });
        self.versions.len() - 1
    }

    /// Notes that the read at `index` returned `value` when `newest` was its key's last version.
    pub fn expect(&mut self, index: usize, value: Value, newest: Option<VersionIndex>) {
        self.reads.push(Read { index, value, newest });
    }

    pub fn judge(&self, workload: &Workload) -> Verdict {
        // Each release that did not happen, with the read that shows it.
        let mut ruled_out = HashMap::new();
        loop {
            let count_before = ruled_out.len();
            for read in &self.reads {
                if let Err((expected, evidence)) = self.satisfy(read, &mut ruled_out) {
                    let reason = format!(
                        "instruction {} reads {}, but the writes that happen before it leave \
                         {expected}",
                        read.index, read.value
                    );
                    return invalid(workload, reason, evidence);
                }
            }
            if ruled_out.len() == count_before {
                return Verdict::Valid;
            }
        }
    }

    /// Rules out releases until the read is right. If it cannot be, gives the value that it should
    /// have returned and the instructions that show this.
    fn satisfy(
        &self,
        read: &Read,
        ruled_out: &mut HashMap<usize, usize>,
    ) -> Result<(), (Value, Vec<usize>)> {
        let (mut expected, mut evidence) = (Value::INITIAL, Vec::new());
        let mut next = read.newest;
        while let Some(version) = next.map(|index| &self.versions[index]) {
            let Some(release) = version.doubt else {
                expected = version.value;
                break;
            };
            if version.value == read.value && !ruled_out.contains_key(&release) {
                return Ok(());
            }
            let witness = *ruled_out.entry(release).or_insert(read.index);
            evidence.extend([version.write, release, witness]);
            next = version.older;
        }
        if expected == read.value {
            return Ok(());
        }
        evidence.push(read.index);
        evidence.extend(next.map(|index| self.versions[index].write));
        Err((expected, evidence))
    }
}
