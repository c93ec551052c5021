//! Seeded choices, cheap enough to make inside a timed loop.

use std::ops::Range;

/// Marsaglia's xorshift, as in the in-kernel workloads.
pub struct Random(u64);

impl Random {
    /// Every figure is measured with this seed.
    pub const SEED: u64 = 88_172_645_463_325_252;

    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// Another generator, whose numbers do not follow on from this one's.
    pub fn fork(&mut self) -> Self {
        Self((self.bits() as u64).swap_bytes())
    }

    #[inline]
    pub fn bits(&mut self) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0 as usize
    }

    #[inline]
    pub fn below(&mut self, limit: usize) -> usize {
        (self.bits() >> 8) % limit
    }

    /// A number in a range narrower than 32 bits, found without a division.
    #[inline]
    pub fn within(&mut self, range: Range<usize>) -> usize {
        range.start + (((self.bits() >> 32) * (range.end - range.start)) >> 32)
    }

    /// Removes any one of `items`, which is not empty.
    pub fn take<T>(&mut self, items: &mut Vec<T>) -> T {
        items.swap_remove(self.below(items.len()))
    }
}

/// A distribution of request sizes. Each leaves the low 12 of the random bits for other choices.
#[derive(Clone, Copy)]
pub enum Sizes {
    /// 8 to 263 bytes, evenly.
    Small,
    /// 8 to 2,055 bytes, mostly small: the in-kernel `kmalloc-random`.
    Kmalloc,
    /// 8 bytes to 64 KiB, with each doubling as likely as the next.
    Mixed,
}

impl Sizes {
    #[inline(always)]
    pub fn bytes(self, bits: usize) -> usize {
        match self {
            Self::Small => 8 + (bits >> 12 & 255),
            Self::Kmalloc => 8 + ((bits >> 12 & 2047) >> (bits >> 24 & 7)),
            Self::Mixed => {
                let least = 8 << ((bits >> 32) % 13);
                least + (bits >> 12 & (least - 1))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_span_their_stated_ranges() {
        let mut random = Random::new(Random::SEED);
        for (sizes, most) in [(Sizes::Small, 263), (Sizes::Kmalloc, 2055), (Sizes::Mixed, 65_535)] {
            let drawn: Vec<usize> = (0..100_000).map(|_| sizes.bytes(random.bits())).collect();
            assert_eq!(drawn.iter().min(), Some(&8));
            assert!((most * 99 / 100..=most).contains(drawn.iter().max().unwrap()));
        }
    }
}
