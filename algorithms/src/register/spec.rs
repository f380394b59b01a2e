//! What a register holds, and who may use it.

use crate::error::check_value;
use crate::{Error, Process, ProcessId, Result};

/// Describes a register as one process sees it: its range of values, its writers and its readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    pub(super) process: Process,
    pub(super) max: u64,
    /// `None` if every process may write.
    writer: Option<ProcessId>,
    /// `None` if every process may read.
    reader: Option<ProcessId>,
}

impl Spec {
    /// A register of the values 0 to `max` that everyone may read and write, seen by `process`.
    pub fn new(process: Process, max: u64) -> Self {
        Self { process, max, writer: None, reader: None }
    }

    /// The same with a single writer. Fails if there is no such process.
    pub fn written_by(self, writer: ProcessId) -> Result<Self> {
        Ok(Self { writer: Some(self.process.check(writer)?), ..self })
    }

    /// The same with a single reader. Fails if there is no such process.
    pub fn read_by(self, reader: ProcessId) -> Result<Self> {
        Ok(Self { reader: Some(self.process.check(reader)?), ..self })
    }

    pub(super) fn holding(self, max: u64) -> Self {
        Self { max, ..self }
    }

    pub(super) fn single_writer(self) -> Result<ProcessId> {
        self.writer.ok_or(Error::WriterNotNamed)
    }

    pub(super) fn readers(self) -> impl Iterator<Item = ProcessId> {
        self.process.all().filter(move |&id| self.reader.is_none_or(|reader| reader == id))
    }

    /// This process's position among the readers, or an error if it is not one.
    pub(super) fn check_read(self) -> Result<usize> {
        let process = self.process.id();
        match self.reader {
            None => Ok(process.index()),
            Some(reader) if reader == process => Ok(0),
            Some(reader) => Err(Error::NotTheReader { process, reader }),
        }
    }

    pub(super) fn check_write(self, value: u64) -> Result<()> {
        let process = self.process.id();
        match self.writer {
            Some(writer) if writer != process => Err(Error::NotTheWriter { process, writer }),
            _ => check_value(value, self.max).map(drop),
        }
    }
}
