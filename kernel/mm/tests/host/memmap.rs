//! Firmware maps, against a model that asks about single bytes.

use std::ops::Range;

use quarry_mm::PAGE_BYTES;
use quarry_mm::memmap::{MAX_ADDRESS, MAX_REGIONS, MapError, MemoryMap, Region};

use crate::support::*;

const PAGE: u64 = PAGE_BYTES as u64;

fn frames(map: &MemoryMap) -> Vec<usize> {
    map.runs().flat_map(|run| run.start.number()..run.end.number()).collect()
}

#[test]
fn random_maps_match_the_model_in_any_order() {
    let mut rng = seeded();
    for _ in 0..500 {
        let mut spans = |count: usize, most_pages: u64| -> Vec<Range<u64>> {
            let span = |_| {
                let grain = [1, PAGE / 2, PAGE][rng.usize(..3)];
                let start = rng.u64(..32 * PAGE) / grain * grain;
                start..start + rng.u64(..most_pages * PAGE) / grain * grain
            };
            (0..count).map(span).collect()
        };
        let (usable, reserved) = (spans(10, 8), spans(4, 2));
        let within = |spans: &[Range<u64>], byte| spans.iter().any(|span| span.contains(&byte));
        let is_usable = |byte| within(&usable, byte) && !within(&reserved, byte);

        // Nothing changes between one edge and the next, so a byte at each speaks for the rest.
        let ends = usable.iter().chain(&reserved).flat_map(|span| [span.start, span.end]);
        let mut edges: Vec<u64> = ends.chain((0..=40).map(|frame| frame * PAGE)).collect();
        edges.sort_unstable();
        let whole = |&frame: &usize| {
            edges.iter().filter(|&edge| edge / PAGE == frame as u64).all(|&edge| is_usable(edge))
        };
        let expected: Vec<usize> = (0..40).filter(whole).collect();
        let pieces = edges.windows(2).filter(|piece| is_usable(piece[0]));
        let usable_bytes: u64 = pieces.map(|piece| piece[1] - piece[0]).sum();

        let mut regions: Vec<_> = usable.iter().cloned().map(Region::usable).collect();
        regions.extend(reserved.iter().cloned().map(Region::reserved));
        rng.shuffle(&mut regions);
        for _ in 0..2 {
            let map = MemoryMap::new(regions.iter().cloned()).unwrap();
            assert_eq!(frames(&map), expected, "{regions:x?}");
            assert_eq!(map.usable_frames(), expected.len());
            assert_eq!(map.unaligned_bytes(), usable_bytes - expected.len() as u64 * PAGE);
            assert!(map.runs().zip(map.runs().skip(1)).all(|(low, high)| low.end < high.start));
            regions.reverse();
        }
    }
}

#[test]
fn an_unaligned_region_is_rounded_inwards() {
    assert_eq!(frames(&MemoryMap::new([Region::usable(0x1800..0x4800)]).unwrap()), [2, 3]);
}

#[test]
fn a_small_reservation_costs_one_frame_in_either_order() {
    let (ram, hole) = (Region::usable(0x1ff000..0x203000), Region::reserved(0x200800..0x200900));
    for regions in [[ram.clone(), hole.clone()], [hole, ram]] {
        assert_eq!(frames(&MemoryMap::new(regions).unwrap()), [0x1ff, 0x201, 0x202]);
    }
}

#[test]
fn pieces_that_meet_mid_page_keep_the_page() {
    let map = MemoryMap::new([0x1801..0x3000, 0x1000..0x1801].map(Region::usable)).unwrap();
    assert_eq!(frames(&map), [1, 2]);
}

#[test]
fn the_longest_map_works_and_a_longer_one_is_an_error() {
    let islands = |count| (0..count as u64).map(|n| Region::usable(n * MIB..n * MIB + 3 * PAGE));
    let map = MemoryMap::new(islands(MAX_REGIONS)).unwrap();
    assert_eq!(map.usable_frames(), 3 * MAX_REGIONS);
    assert_eq!(MemoryMap::new(islands(MAX_REGIONS + 1)).err(), Some(MapError::TooManyRegions));
}

#[test]
fn impossible_regions_are_errors() {
    let error = |region| MemoryMap::new([region]).err();
    assert_eq!(error(Region::usable(Range { start: 9, end: 8 })), Some(MapError::Backwards(9)));
    assert_eq!(error(Region::usable(0..MAX_ADDRESS + 1)), Some(MapError::TooHigh(MAX_ADDRESS + 1)));
    assert_eq!(error(Region::reserved(0..u64::MAX)), None);
}
