//! Which of a pool's buffers the kernel holds for a socket.

use crate::Pool;
use crate::pool::CHUNK;

/// A bit for each chunk. A socket that closes returns nothing, so this is how its buffers are
/// found again.
#[derive(Default)]
pub struct Loans(Vec<u64>);

impl Loans {
    pub fn new(region_len: usize) -> Self {
        Self(vec![0; (region_len / CHUNK).div_ceil(64)])
    }

    #[inline(always)]
    fn bit(&mut self, at: u32) -> Option<(&mut u64, u64)> {
        let chunk = at as usize / CHUNK;
        Some((self.0.get_mut(chunk / 64)?, 1 << (chunk % 64)))
    }

    #[inline(always)]
    pub fn lend(&mut self, at: u32) {
        if let Some((word, bit)) = self.bit(at) {
            *word |= bit;
        }
    }

    /// Ends the loan of the chunk that `at` is in. False if there was none.
    #[inline(always)]
    pub fn end(&mut self, at: u32) -> bool {
        self.bit(at).is_some_and(|(word, bit)| std::mem::replace(word, *word & !bit) & bit != 0)
    }

    pub fn reclaim(&mut self, pool: &mut Pool) {
        for (index, mut word) in self.0.drain(..).enumerate() {
            while word != 0 {
                pool.give(((index * 64 + word.trailing_zeros() as usize) * CHUNK) as u32);
                word &= word - 1;
            }
        }
    }
}
