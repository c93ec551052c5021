//! The TLSF range allocator, against a sorted list.

use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::ops::Range;

use quarry_mm::vmem::{Node, RangeAllocator, RangeError};

use crate::support::*;

fn nodes<T>(count: usize) -> Vec<MaybeUninit<Node<T>>> {
    (0..count).map(|_| MaybeUninit::uninit()).collect()
}

/// What a perfect coalescer would list, given the ranges added and those allocated by their starts.
fn tiles(
    added: &[Range<usize>],
    used: &BTreeMap<usize, usize>,
) -> Vec<(Range<usize>, Option<usize>)> {
    let mut tiles = Vec::new();
    for whole in added {
        let mut next = whole.start;
        for (&start, &len) in used.range(whole.clone()) {
            tiles.extend([(next..start, None), (start..start + len, Some(len))]);
            next = start + len;
        }
        tiles.push((next..whole.end, None));
    }
    tiles.retain(|(range, _)| !range.is_empty());
    tiles
}

#[test]
fn random_use_matches_the_model() {
    let (mut rng, mut room, mut ranges) = (seeded(), nodes(2000), RangeAllocator::new());
    room.iter_mut().for_each(|node| ranges.supply(node));
    let added = [3..9000, 9001..30_000, usize::MAX - 5000..usize::MAX];
    for piece in [3..100, 100..9000, added[1].clone(), added[2].clone()] {
        ranges.add(piece).unwrap();
    }
    let (mut used, mut held, mut refusals) = (BTreeMap::new(), Vec::new(), 0);
    for step in 0..6000 {
        if filling(&mut rng, step, 400) {
            let (len, align) = (any_size(&mut rng, 12), 1 << any_size(&mut rng, 3) >> 1);
            match ranges.alloc(len, align, len) {
                Ok((span, range)) => {
                    assert!(range.len() == len && range.start.is_multiple_of(align));
                    used.insert(range.start, len);
                    held.push(span);
                }
                Err(error) => {
                    // A good fit may overlook a range that is less than an eighth too long.
                    let enough = (len + align) * 9 / 8;
                    let gaps =
                        tiles(&added, &used).into_iter().filter(|(_, label)| label.is_none());
                    assert!(
                        gaps.into_iter().all(|(gap, _)| gap.len() < enough),
                        "{len} at {align}"
                    );
                    assert_eq!(error, RangeError::Exhausted);
                    refusals += 1;
                }
            }
        } else if let Some(span) = take_any(&mut rng, &mut held) {
            // SAFETY: the span is this allocator's, and is freed once.
            unsafe {
                let (range, &mut label) = ranges.get(span);
                assert_eq!(used.remove(&range.start), Some(label));
                ranges.free(span);
            }
        }
        if step % 20 == 0 {
            assert_eq!(ranges.iter().collect::<Vec<_>>(), tiles(&added, &used));
            assert_eq!(ranges.audit(), Ok(2000));
        }
    }
    assert!(refusals > 20);
    // SAFETY: as above.
    held.into_iter().for_each(|span| unsafe { ranges.free(span) });
    assert_eq!(ranges.iter().collect::<Vec<_>>(), added.map(|range| (range, None)));
    assert_eq!(ranges.spare_nodes(), 2000 - 3);
}

#[test]
fn refusals_change_nothing() {
    let (mut room, mut ranges) = (nodes(2), RangeAllocator::new());
    assert_eq!(ranges.add(1..100), Err(RangeError::NeedsNodes));
    let mut room = room.iter_mut();
    ranges.supply(room.next().unwrap());
    ranges.add(1..100).unwrap();
    assert_eq!(ranges.add(50..200), Err(RangeError::Invalid));
    let mut error = |len, align| ranges.alloc(len, align, ()).err().unwrap();
    assert_eq!([error(0, 1), error(1, 0), error(1, 3)], [RangeError::Invalid; 3]);
    assert_eq!(
        [error(100, 1), error(usize::MAX, 1), error(usize::MAX, 2)],
        [RangeError::Exhausted; 3]
    );
    assert_eq!(error(8, 8), RangeError::NeedsNodes);
    assert_eq!(ranges.iter().collect::<Vec<_>>(), [(1..100, None)]);
    ranges.supply(room.next().unwrap());
    assert_eq!(ranges.alloc(99, 1, ()).unwrap().1, 1..100);
}
