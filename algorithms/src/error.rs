//! The crate's one error type.

use crate::ProcessId;

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why an algorithm could not be built, run or explored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The memory failed. The source is the memory's own error, and can be downcast to it.
    #[error("a register could not be accessed")]
    Memory(#[source] Box<dyn std::error::Error + Send + Sync>),

    /// A process id is not below the number of processes.
    #[error("there is no process {id} among {count}; ids count from 0")]
    #[non_exhaustive]
    NoSuchProcess {
        /// The id that was given.
        id: usize,
        /// The number of processes.
        count: usize,
    },

    /// A value does not fit its register.
    #[error("{value} does not fit a register that holds 0 to {max}")]
    #[non_exhaustive]
    ValueOutOfRange {
        /// The value that was given.
        value: u64,
        /// The largest that fits.
        max: u64,
    },

    /// A size is outside what an algorithm supports.
    #[error("{what} must be from {min} to {max}, not {given}")]
    #[non_exhaustive]
    SizeOutOfRange {
        /// Which size.
        what: &'static str,
        /// The size that was given.
        given: u64,
        /// The least that is supported.
        min: u64,
        /// The most that is supported.
        max: u64,
    },

    /// The memory has too few registers for the objects laid out in it.
    #[error("the layout needs at least {needed} registers, but the memory has {capacity}")]
    #[non_exhaustive]
    MemoryTooSmall {
        /// The registers needed so far.
        needed: u64,
        /// The registers that the memory has.
        capacity: u64,
    },

    /// The memory's registers are too narrow for an algorithm.
    #[error("the algorithm needs registers of {needed} words, but the memory's hold {width}")]
    #[non_exhaustive]
    RegistersTooNarrow {
        /// The 64-bit words that one register must hold.
        needed: usize,
        /// The words that one does hold.
        width: usize,
    },

    /// A region's model shares writes only at a lock, a barrier or a sync.
    #[error(
        "a {model} region shares no write until its process synchronizes; \
         use linearizable, sequential or abd"
    )]
    #[non_exhaustive]
    NeedsSynchronization {
        /// The region's model.
        model: dsm_client::Model,
    },

    /// A process wrote a register that has another writer.
    #[error("{process} cannot write a register whose only writer is {writer}")]
    #[non_exhaustive]
    NotTheWriter {
        /// The process that tried.
        process: ProcessId,
        /// The process that may.
        writer: ProcessId,
    },

    /// A process read a register that has another reader.
    #[error("{process} cannot read a register whose only reader is {reader}")]
    #[non_exhaustive]
    NotTheReader {
        /// The process that tried.
        process: ProcessId,
        /// The process that may.
        reader: ProcessId,
    },

    /// A store-conditional was given the link of another register.
    #[error("the link was made on another register; call `load_link` on this one")]
    ForeignLink,

    /// A single-writer construction was asked for a register that everyone may write.
    #[error("this construction has a single writer; name it with `Spec::written_by`")]
    WriterNotNamed,

    /// A stamp that is unbounded in theory has reached the bound of its register.
    #[error("all {budget} stamps are used up, so the operation was refused")]
    #[non_exhaustive]
    BudgetSpent {
        /// The highest stamp.
        budget: u64,
    },

    /// An exploration or a run grew past its limit.
    #[error("gave up after {limit} {what}; try a smaller case, or raise the limit")]
    #[non_exhaustive]
    LimitReached {
        /// What was counted: states or steps.
        what: &'static str,
        /// The limit.
        limit: u32,
    },

    /// A program or a schedule broke a rule of the [explorer](crate::explore).
    #[error("the explorer cannot go on: {reason}")]
    #[non_exhaustive]
    Unexplorable {
        /// The rule that was broken.
        reason: &'static str,
    },
}

impl Error {
    /// Wraps the error of a [`Memory`](crate::Memory) implementation.
    pub fn memory(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Memory(source.into())
    }
}

pub(crate) fn check_size(what: &'static str, given: u64, min: u64, max: u64) -> Result<()> {
    if (min..=max).contains(&given) {
        Ok(())
    } else {
        Err(Error::SizeOutOfRange { what, given, min, max })
    }
}

pub(crate) fn check_value(value: u64, max: u64) -> Result<u64> {
    if value <= max { Ok(value) } else { Err(Error::ValueOutOfRange { value, max }) }
}

/// The stamp after `stamp`, if the budget allows one.
pub(crate) fn next_stamp(stamp: u64, budget: u64) -> Result<u64> {
    if stamp < budget { Ok(stamp + 1) } else { Err(Error::BudgetSpent { budget }) }
}
