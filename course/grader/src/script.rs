//! Making scripts, and shrinking one that fails.

use std::iter;

use fastrand::Rng;

/// One line of a script.
pub trait Call: Copy + PartialEq {
    /// Calls like this one that are easier to think about, the easiest first.
    fn simpler(self) -> Vec<Self>;

    /// A simplification that may work only if it is made to every call at once.
    fn lowered(self) -> Self {
        self
    }

    /// One call that may do the work of this one and `next`.
    fn joined(self, _next: Self) -> Option<Self> {
        None
    }

    /// Simplifications that may work only if they are made to this call and `next` at once.
    fn simpler_with(self, _next: Self) -> Vec<[Self; 2]> {
        Vec::new()
    }
}

/// Ties a free to its allocation, whichever calls between them are removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Id(pub usize);

/// Numbers from `least` up to just below `number`, in ever smaller strides.
pub fn below(number: usize, least: usize) -> impl Iterator<Item = usize> {
    let gaps = iter::successors(Some(number.saturating_sub(least)), |gap| Some(gap / 2));
    let mut numbers = Vec::from_iter(gaps.take_while(|&gap| gap > 0).map(|gap| number - gap));
    if numbers.len() > 1 && numbers[1] > least + 1 {
        numbers.insert(1, least + 1);
    }
    numbers.into_iter()
}

/// The powers of two below `align`.
pub fn looser(align: usize) -> impl Iterator<Item = usize> {
    (0..align.ilog2()).map(|shift| 1 << shift)
}

/// A number from 1 to `most`. Small ones are common, and so are powers of two and their neighbours.
pub fn size(rng: &mut Rng, most: usize) -> usize {
    let power = 1 << rng.u32(..=most.next_power_of_two().ilog2());
    let size = if rng.bool() { rng.usize(1..=power) } else { power + rng.usize(..3) - 1 };
    size.clamp(1, most)
}

/// Removes a random one of `ids`, if there is one.
pub fn pick(rng: &mut Rng, ids: &mut Vec<Id>) -> Option<Id> {
    (!ids.is_empty()).then(|| ids.swap_remove(rng.usize(..ids.len())))
}

/// Shrinks `script` until it stops failing if any call or two is removed, or any is made simpler.
pub fn shrink<C: Call>(script: Vec<C>, fails: impl Fn(&[C]) -> bool) -> Vec<C> {
    let mut search = Search { script, fails };
    // The later ways cost more trials, so each waits until the earlier ones have nothing to add.
    while search.remove_stretches()
        || search.join()
        || search.lower()
        || search.simplify_neighbours()
        || search.simplify()
        || search.remove_pairs()
    {}
    search.script
}

struct Search<C, F> {
    script: Vec<C>,
    fails: F,
}

/// Each method says whether it found a better script.
impl<C: Call, F: Fn(&[C]) -> bool> Search<C, F> {
    /// Tries the script with `calls` in place of the `len` at `index`.
    fn replace(&mut self, index: usize, len: usize, calls: &[C]) -> bool {
        let Some(rest) = self.script.get(index + len..) else { return false };
        let candidate = [&self.script[..index], calls, rest].concat();
        (self.fails)(&candidate).then(|| self.script = candidate).is_some()
    }

    fn remove_stretches(&mut self) -> bool {
        let before = self.script.len();
        for len in (0..=before.max(1).ilog2()).rev().map(|shift| 1 << shift) {
            // From the end, where the calls after the failure are.
            for index in (0..=self.script.len().saturating_sub(len)).rev().step_by(len) {
                self.replace(index, len, &[]);
            }
        }
        self.script.len() < before
    }

    fn join(&mut self) -> bool {
        (1..self.script.len()).any(|index| {
            let joined = self.script[index - 1].joined(self.script[index]);
            joined.is_some_and(|call| self.replace(index - 1, 2, &[call]))
        })
    }

    fn lower(&mut self) -> bool {
        let lowered = Vec::from_iter(self.script.iter().map(|call| call.lowered()));
        lowered != self.script && self.replace(0, lowered.len(), &lowered)
    }

    fn simplify(&mut self) -> bool {
        let mut found = false;
        for index in (0..self.script.len()).rev() {
            while self.script[index].simpler().iter().any(|&call| self.replace(index, 1, &[call])) {
                found = true;
            }
        }
        found
    }

    fn simplify_neighbours(&mut self) -> bool {
        (1..self.script.len()).rev().any(|index| {
            let pairs = self.script[index - 1].simpler_with(self.script[index]);
            pairs.iter().any(|pair| self.replace(index - 1, 2, pair))
        })
    }

    fn remove_pairs(&mut self) -> bool {
        let mut pairs = (0..self.script.len()).flat_map(|last| (0..last).map(move |at| (at, last)));
        pairs.any(|(first, last)| {
            let between = self.script[first + 1..last].to_vec();
            self.replace(first, last + 1 - first, &between)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Call for usize {
        fn simpler(self) -> Vec<Self> {
            below(self, 0).collect()
        }

        fn joined(self, next: Self) -> Option<Self> {
            Some(self + next)
        }
    }

    #[test]
    fn a_long_script_shrinks_to_the_least_that_fails() {
        let long = Vec::from_iter(0..200_usize);
        assert_eq!(shrink(long.clone(), |script| script.iter().sum::<usize>() >= 777), [777]);
        let has_both = |script: &[usize]| script.contains(&13) && script.contains(&150);
        assert_eq!(shrink(long, has_both), [13, 150]);
    }
}
