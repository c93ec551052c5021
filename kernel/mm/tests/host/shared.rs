//! Frames with several owners.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use quarry_mm::page::SharedPages;
use quarry_mm::{CpuId, Usage};

use crate::support::*;

#[test]
fn the_last_handle_frees_the_frames_and_each_frame_has_a_word() {
    run(with_mib(32), || {
        for frames in [1, 8, 2000, 1] {
            let shared = pages().alloc_contiguous(frames, 1, KERNEL).unwrap().share();
            for index in 0..frames {
                assert_eq!(shared.word(index).swap(!index, Relaxed), 0);
            }
            let raw = shared.clone().into_raw();
            let shared = shared.into_unique().unwrap_err();
            assert_eq!(shared.count(), 2);
            drop(shared);
            assert_eq!(audit().frames.frames(Usage::Pages), frames);
            assert_eq!(caches().object_at(pages().address_of(raw).addr()), Ok(None));

            // SAFETY: it undoes the one `into_raw`.
            let shared = unsafe { SharedPages::from_raw(pages(), raw) };
            assert_eq!((shared.frames(), shared.count()), (frames, 1));
            assert!((0..frames).all(|index| shared.word(index).load(Relaxed) == !index));
            assert_eq!(shared.into_unique().unwrap().frames(), frames);
            assert_eq!(audit().frames.frames(Usage::Pages), 0);
        }
    });
}

#[test]
fn cpus_clone_and_drop_at_once() {
    run(with_mib(16).cpus(3), || {
        let machine = machine();
        let frames: Vec<_> = (0..500).map(|_| page(KERNEL).share()).collect();
        thread::scope(|scope| {
            for (cpu, frames) in [frames.clone(), frames.clone(), frames].into_iter().enumerate() {
                scope.spawn(move || {
                    machine.enter(CpuId::new(cpu));
                    frames.into_iter().for_each(|frame| drop(vec![frame; 50]));
                });
            }
        });
    });
}
