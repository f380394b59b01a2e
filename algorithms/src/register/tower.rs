//! The whole way up, from the weakest register to the strongest.

use super::{Base, MultiWriter, ReaderMatrix, Register, RegularBit, Replicated, Spec};
use super::{Timestamped, UnaryRegular};
use crate::error::check_size;
use crate::{Layout, Memory, Result};

/// Six constructions stacked: an atomic integer that everyone can read and write, made of safe bits
/// that each have one reader and one writer.
///
/// Three of the layers add a stamp, and the layer below them counts in unary, so stamps must be
/// bounded. The register therefore takes a budget of b writes. Reads are not limited.
///
/// - **Guarantees** an MRMW atomic register of m values.
/// - **Needs** n³·m(b + 1)³ SRSW safe bits. It shows what is possible, not what is practical.
/// - **Costs** O(n²·mb³) steps to read or write.
#[derive(Debug)]
pub struct Tower<M>(MultiWriter<ReaderMatrix<Timestamped<RegularInteger<M>>>>);

type RegularInteger<M> = UnaryRegular<RegularBit<Replicated<Base<M>>>>;

impl<M: Memory> Tower<M> {
    const MAX_BITS: u64 = 1 << 20;

    /// Builds this process's view. Fails if it would need more than 2²⁰ bits in all, or more than
    /// 2¹⁶ in one unary register.
    ///
    /// `budget` has the meaning that it has in [`MultiWriter::new`].
    pub fn new(spec: Spec, budget: u64, layout: &mut Layout<M>) -> Result<Self> {
        let edge = budget.saturating_add(1).saturating_mul(spec.process.count() as u64);
        let bits = edge.saturating_pow(3).saturating_mul(spec.max.saturating_add(1));
        check_size("the number of bits in a tower", bits, 1, Self::MAX_BITS)?;

        let mut safe_bit = |spec| Replicated::new(spec, |spec| Base::new(spec, layout));
        let mut regular_bit = |spec| RegularBit::new(spec, &mut safe_bit);
        let mut regular = |spec| UnaryRegular::new(spec, &mut regular_bit);
        let mut single_reader = |spec| Timestamped::new(spec, budget, &mut regular);
        let mut single_writer = |spec| ReaderMatrix::new(spec, budget, &mut single_reader);
        MultiWriter::new(spec, budget, &mut single_writer).map(Self)
    }
}

impl<M: Memory> Register for Tower<M> {
    async fn read(&mut self) -> Result<u64> {
        self.0.read().await
    }

    async fn write(&mut self, value: u64) -> Result<()> {
        self.0.write(value).await
    }
}
