//! The reserve pool, the handle table and the ring.

use std::collections::{BTreeMap, VecDeque};
use std::iter;

use quarry_mm::cache::ReservePool;
use quarry_mm::handle::{Handle, HandleTable};
use quarry_mm::ring::{Cursor, Ring};
use quarry_mm::{AllocError, AllocFlags};

use crate::support::*;

#[test]
fn a_reserve_pool_keeps_its_promise_when_memory_has_run_out() {
    run(with_mib(8), || {
        let pool = ReservePool::<[u8; 4096], _>::new(caches(), "reserve", 10).unwrap();
        let ordinary = pool.alloc([1; _]).unwrap();
        assert_eq!(pool.in_reserve(), 10, "the reserve is for emergencies");
        let _pages = (hoard(KERNEL), hoard(AllocFlags::ATOMIC));
        for _ in 0..3 {
            machine().interrupt(|| {
                let held: Vec<_> = (0..10).map(|byte| pool.alloc([byte; _]).unwrap()).collect();
                assert_eq!(pool.alloc([99; _]).err(), Some([99; _]));
                assert!(held.iter().zip(0..).all(|(object, byte)| **object == [byte; _]));
            });
            assert_eq!(pool.in_reserve(), 10);
        }
        drop(ordinary);
        assert_eq!(pool.in_reserve(), 10);
    });
}

#[test]
fn a_reserve_larger_than_memory_is_an_error() {
    run(with_mib(4), || {
        assert!(ReservePool::<[u8; 4096], _>::new(caches(), "greedy", 2000).is_err())
    });
}

#[test]
fn random_handles_match_a_map() {
    let (mut rng, mut table) = (seeded(), HandleTable::<usize, 24>::new());
    let (mut model, mut issued) = (BTreeMap::new(), Vec::new());
    for step in 0..10_000 {
        if filling(&mut rng, step, 100) {
            match table.insert(step) {
                Ok(handle) => {
                    assert_eq!(model.insert(handle, step), None);
                    issued.push(Handle::from_bits(handle.to_bits()));
                }
                Err(value) => assert_eq!((value, model.len()), (step, 24)),
            }
        } else if let Some(&handle) = rng.choice(model.keys()) {
            assert_eq!(table.remove(handle), model.remove(&handle));
            assert_eq!(table.remove(handle), None);
        }
        for &handle in rng.choice(&issued).into_iter().chain([&Handle::from_bits(rng.u64(..))]) {
            assert_eq!(table.get(handle), model.get(&handle));
            assert_eq!(table.get_mut(handle), model.get_mut(&handle));
        }
        assert_eq!(table.len(), model.len());
    }
    assert_eq!(
        table.iter().map(|(handle, &value)| (handle, value)).collect::<BTreeMap<_, _>>(),
        model
    );
}

#[test]
fn a_slot_retires_rather_than_let_its_generation_wrap() {
    let (mut table, mut stale) = (HandleTable::<(), 2, 3>::new(), Vec::new());
    while let Ok(handle) = table.insert(()) {
        assert!(stale.iter().all(|&old| table.get(old).is_none()) && stale.len() < 8);
        assert_eq!(table.remove(handle), Some(()));
        stale.push(handle);
    }
    assert_eq!((stale.len(), table.is_empty()), (8, true));
}

#[test]
fn random_records_match_a_queue() {
    const BYTES: usize = 256;
    let (mut rng, mut ring) = (seeded(), Ring::<BYTES>::new());
    let (mut cursor, mut wanted) = (Cursor::default(), 0);
    let (mut model, mut written) = (VecDeque::<Vec<u8>>::new(), 0);
    for step in 0..10_000 {
        let record = vec![next_tag(); any_size(&mut rng, 6) - 1];
        if filling(&mut rng, step, 50) {
            let used: usize = model.iter().chain([&record]).map(|record| record.len() + 4).sum();
            let evicts = rng.bool();
            match if evicts { ring.alloc_evicting(record.len()) } else { ring.alloc(record.len()) }
            {
                Ok(room) => {
                    room.copy_from_slice(&record);
                    model.push_back(record);
                    written += 1;
                }
                Err(error) => assert!(!evicts && error == AllocError::OutOfMemory),
            }
            // At most one record's worth is lost at the wrap.
            assert!(used + 67 > BYTES || ring.len() == model.len() && used <= BYTES);
            model.drain(..model.len() - ring.len());
        } else {
            assert_eq!(ring.release(), model.pop_front().as_deref());
        }
        assert!(ring.iter().eq(&model));
        assert_eq!(ring.released() + ring.len() as u64, written);
        // A reader that now keeps up and now falls behind.
        while rng.u8(..3) == 0 {
            wanted = ring.released().max(wanted);
            let expected = model.get((wanted - ring.released()) as usize);
            assert_eq!(ring.read(&mut cursor), expected.map(Vec::as_slice));
            wanted += u64::from(expected.is_some());
        }
    }
}

#[test]
fn a_ring_fills_to_its_last_byte_and_refuses_what_can_never_fit() {
    let mut ring = Ring::<64>::new();
    assert_eq!(iter::from_fn(|| ring.alloc(12).ok().map(drop)).count(), 4);
    ring.release();
    assert!(ring.alloc(12).is_ok() && ring.alloc(0).is_err());
    for bytes in [61, usize::MAX] {
        assert_eq!(ring.alloc_evicting(bytes).err(), Some(AllocError::BadSize));
    }
    assert_eq!(ring.len(), 4);
    assert!(ring.alloc_evicting(60).is_ok() && ring.len() == 1);
}
