//! Strong registers built from weak ones.
//!
//! A read that overlaps no write returns the last value written. Registers differ in what a read
//! may return when it does overlap one:
//!
//! - **Safe:** any value that the register can hold.
//! - **Regular:** the value before, or that of an overlapping write.
//! - **Atomic:** as regular, and never an older value than an earlier read returned. Every
//!   operation appears to happen at one instant.
//!
//! They also differ in how many values they hold, and in whether a single process or many may read
//! and write them: SRSW, MRSW or MRMW. Every construction is wait-free and starts at 0.
//!
//! | Construction | From | To |
//! |---|---|---|
//! | [`Replicated`] | SRSW safe, or regular | MRSW of the same class |
//! | [`Binary`] | safe bits | safe integer |
//! | [`RegularBit`] | safe bit | regular bit |
//! | [`UnarySafe`] | safe bits | safe integer |
//! | [`UnaryRegular`] | regular bits | regular integer |
//! | [`UnaryAtomic`] | atomic bits | atomic integer |
//! | [`Timestamped`] | SRSW regular | SRSW atomic |
//! | [`ReaderMatrix`] | SRSW atomic | MRSW atomic |
//! | [`MultiWriter`] | MRSW atomic | MRMW atomic |
//! | [`Tower`] | SRSW safe bits | MRMW atomic integer |
//!
//! # Stacking them
//!
//! A constructor takes the [`Spec`] of the register wanted, and a function that it calls to build
//! each weaker register it needs. That function builds another construction, or a [`Base`] register
//! in memory. Here is a regular integer from safe bits:
//!
//! ```
//! use dsm_algorithms::register::{Base, Register, RegularBit, Spec, UnaryRegular};
//! use dsm_algorithms::{Layout, LocalMemory, Process, ProcessId};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> dsm_algorithms::Result<()> {
//! let mut layout = Layout::new(LocalMemory::new(10)?, Process::new(0, 3)?);
//! let digit = Spec::new(layout.process(), 9).written_by(ProcessId::new(0))?;
//! let mut register =
//!     UnaryRegular::new(digit, |bit| RegularBit::new(bit, |bit| Base::new(bit, &mut layout)))?;
//! register.write(7).await?;
//! assert_eq!(register.read().await?, 7);
//! # Ok(())
//! # }
//! ```
//!
//! Several constructions remember things between operations, so a process must keep one view of a
//! register for as long as the register is in use.

mod base;
mod binary;
mod multi_writer;
mod reader_matrix;
mod regular_bit;
mod replicated;
mod spec;
mod stamped;
mod timestamped;
mod tower;
mod unary;

pub use base::Base;
pub use binary::Binary;
pub use multi_writer::MultiWriter;
pub use reader_matrix::ReaderMatrix;
pub use regular_bit::RegularBit;
pub use replicated::Replicated;
pub use spec::Spec;
pub use timestamped::Timestamped;
pub use tower::Tower;
pub use unary::{UnaryAtomic, UnaryRegular, UnarySafe};

use crate::Result;

/// One process's view of a register. An access that its [`Spec`] forbids fails without effect.
pub trait Register: Send {
    /// Reads it.
    fn read(&mut self) -> impl Future<Output = Result<u64>> + Send;

    /// Writes it.
    fn write(&mut self, value: u64) -> impl Future<Output = Result<()>> + Send;
}
