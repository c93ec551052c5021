//! A frame is moved while its owner, on another CPU, writes to it, shares it, or frees it.
//!
//! These check the order of the steps. The counts are plain atomics, which loom does not see, and there
//! is no TLB: the QEMU cases in `compaction` cover that.

use loom::sync::Mutex;
use quarry_mm::page::{Move, Mover, MoverId, Pages, SharedPages};
use quarry_mm::{AllocFlags, Frame, Order};

use crate::machine::{Modelled, caches, check, on_cpu};
use crate::race;

type Page = SharedPages<'static, Modelled>;

/// Like an address space and its clone: two places, each with its own lock.
struct Owner([Mutex<Option<Page>>; 2]);

loom::lazy_static! {
    static ref OWNER: Owner = Owner(Default::default());
}

// SAFETY: the models write only to a page that is unique.
unsafe impl Mover<Modelled> for Owner {
    fn freeze(&self, moves: &mut [Move<Modelled>]) {
        for place in &self.0 {
            place.lock().unwrap().iter().for_each(|page| _ = moves[0].accept(page));
        }
    }

    fn repoint(&self, moves: &[Move<Modelled>]) {
        for place in &self.0 {
            place.lock().unwrap().iter_mut().for_each(|page| _ = moves[0].replace(page));
        }
    }
}

fn frame_holding(value: u8) -> Pages<'static, Modelled> {
    let frame = caches().pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
    // SAFETY: the frame is new.
    unsafe { frame.as_ptr().write(value) };
    frame
}

fn movable(mover: MoverId, value: u8) -> Page {
    let page = frame_holding(value).share();
    page.let_move(mover, 0);
    page
}

/// Gives the owner a page that holds 1.
fn start() -> (MoverId, Frame) {
    let mover = caches().pages().register_mover(&*OWNER).unwrap();
    let page = on_cpu(1, || movable(mover, 1));
    (mover, OWNER.0[0].lock().unwrap().insert(page).frame())
}

fn evacuate(frame: Frame) -> bool {
    caches().pages().evacuate(frame, Order::MIN).unwrap()
}

/// Frees the owner's pages, and returns what they held.
fn finish() -> [Option<u8>; 2] {
    // SAFETY: the page is allocated, and the race is over.
    let read = |page: Page| unsafe { page.as_ptr().read() };
    OWNER.0.each_ref().map(|place| place.lock().unwrap().take().map(read))
}

#[test]
fn a_write_during_a_move_is_not_lost() {
    check(|| {
        let (mover, frame) = start();
        let copy = movable(mover, 2);
        let write = move || {
            let mut place = OWNER.0[0].lock().unwrap();
            match place.as_ref().filter(|page| page.is_unique()) {
                // SAFETY: nobody else has the page.
                Some(page) => (unsafe { page.as_ptr().write(2) }, Some(copy)).1,
                None => place.replace(copy).and(None),
            }
        };
        let (is_free, _unused) = race(0, || evacuate(frame), write);
        assert_eq!((is_free, finish()), (true, [Some(2), None]));
    });
}

#[test]
fn a_frame_that_is_shared_during_a_move_stays_for_its_new_sharer() {
    check(|| {
        let (_, frame) = start();
        let share = || {
            let page = OWNER.0[0].lock().unwrap().clone();
            *OWNER.0[1].lock().unwrap() = page;
        };
        let (is_free, ()) = race(0, || evacuate(frame), share);
        let is_there = |place: &Mutex<Option<Page>>| {
            place.lock().unwrap().as_ref().is_some_and(|page| page.frame() == frame)
        };
        assert_eq!(is_free, !OWNER.0.iter().any(is_there));
        assert_eq!(finish(), [Some(1); 2]);
    });
}

#[test]
fn a_frame_that_is_freed_and_reused_during_a_move_is_left_alone() {
    static OUTCOMES: std::sync::Mutex<[bool; 2]> = std::sync::Mutex::new([false; 2]);
    check(|| {
        let (_, frame) = start();
        let reuse = || {
            drop(OWNER.0[0].lock().unwrap().take());
            frame_holding(3)
        };
        let (_, theirs) = race(0, || evacuate(frame), reuse);
        // SAFETY: the frame is still allocated.
        assert_eq!((unsafe { theirs.as_ptr().read() }, finish()), (3, [None; 2]));
        let was_stale = caches().pages().compaction_stats().refused > 0;
        OUTCOMES.lock().unwrap()[usize::from(was_stale && theirs.frame() == frame)] = true;
    });
    assert_eq!(
        *OUTCOMES.lock().unwrap(),
        [true; 2],
        "the owner must be asked about a reused frame"
    );
}
