//! Seeded random numbers.
//!
//! The generator is SplitMix64. It lives here so that a seed names the same run in every release.

#[derive(Clone, Debug)]
pub(crate) struct Random(u64);

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// One of many unrelated sequences drawn from the same seed.
    pub(crate) fn stream(seed: u64, stream: u64) -> Self {
        Self(Self(seed).word() ^ Self(!stream).word())
    }

    /// A number from 0 to `max`, both included.
    pub(crate) fn up_to(&mut self, max: u64) -> u64 {
        ((u128::from(self.word()) * (u128::from(max) + 1)) >> 64) as u64
    }

    fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }
}
