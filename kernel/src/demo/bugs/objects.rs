//! Mistakes with objects, which red zones, poison and each object's own state catch.

use core::ptr::NonNull;

use quarry_mm::FaultKind;
use quarry_mm::cache::ObjectState;
use quarry_mm::cache::debug::DebugFlags;

use super::victim::{OBJECT_BYTES, Victim};
use super::{Bug, STRAY_BYTE, caught, check_report, too_tight};
use crate::base::cpu::{self, CpuId};
use crate::demo::Error;
use crate::memory::{caches, faults};
use crate::{println, task};

pub(super) const BUGS: &[Bug] = &[
    Bug::new("double-free", "free an object twice", double_free),
    Bug::new("double-free-remote", "free an object that is in another CPU's magazine", remote),
    Bug::new("wrong-cache", "free an object to a cache that it did not come from", wrong_cache),
    Bug::new("interior-pointer", "free a pointer into the middle of an object", interior),
    Bug::new("foreign-pointer", "free a pointer to a local variable", foreign),
    Bug::new("overflow", "write one byte past the end of an object", || {
        write_outside(OBJECT_BYTES, OBJECT_BYTES as isize, FaultKind::Overflow)
    }),
    Bug::new("overflow-rounding", "ask for 50 bytes, get 64 and write the 51st", || {
        write_outside(50, 50, FaultKind::Overflow)
    }),
    Bug::new("underflow", "write one byte before the start of an object", || {
        write_outside(OBJECT_BYTES, -1, FaultKind::Underflow)
    }),
    Bug::new("use-after-free", "write to an object after freeing it", use_after_free),
    Bug::new("free-pointer", "overwrite a free object's link, in a cache being debugged", || {
        // The link is kept beyond the red zone, after one word of state.
        corrupt_link(DebugFlags::STANDARD, OBJECT_BYTES + 24)
    }),
    Bug::new(
        "free-pointer-plain",
        "the same with no debugging, where the link comes first",
        || corrupt_link(DebugFlags::empty(), 0),
    ),
];

fn double_free() -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::empty())?;
    victim.undisturbed(|| {
        let object = victim.alloc(OBJECT_BYTES)?;
        // SAFETY: nobody is given the object in between, so the second free is refused.
        unsafe {
            victim.free(object);
            victim.free(object);
        }
        caught(FaultKind::DoubleFree, object, 0)
    })
}

/// Always in a scratch cache: the other CPU could hand a size class's object out again at any time.
fn remote() -> Result<(), Error> {
    let other = CpuId::new(cpu::count() - 1);
    if other == cpu::BOOT {
        println!("there is only one CPU, so the magazine is this one's; try --cpus 2");
    }
    let victim = Victim::scratch("victim", DebugFlags::STANDARD)?;
    let object = task::on_cpu(other, || {
        let object = victim.alloc(OBJECT_BYTES)?;
        // SAFETY: it is ours.
        unsafe { victim.free(object) };
        Ok::<_, Error>(object)
    })?;
    let found = caches().object_at(object.addr().get()).map_err(Error::new)?;
    if found.map(|found| found.state) != Some(ObjectState::InMagazine(other)) {
        return Err(too_tight());
    }
    println!("the object is free, in a magazine of CPU {other}");
    // SAFETY: nobody else uses the cache, so the object is still free, and is refused.
    task::on_cpu(cpu::BOOT, || unsafe { victim.free(object) });
    caught(FaultKind::DoubleFree, object, 0)
}

fn wrong_cache() -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::empty())?;
    let stranger = Victim::scratch("stranger", DebugFlags::STANDARD)?;
    let object = victim.alloc(OBJECT_BYTES)?;
    // SAFETY: the first free is refused, so the object is still ours for the second.
    unsafe {
        stranger.free(object);
        victim.free(object);
    }
    caught(FaultKind::WrongCache, object, 0)
}

fn interior() -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::empty())?;
    let object = victim.alloc(OBJECT_BYTES)?;
    // SAFETY: the first free is refused, so the object is still ours for the second.
    unsafe {
        victim.free(object.add(24));
        victim.free(object);
    }
    caught(FaultKind::InteriorPointer, object, 24)
}

fn foreign() -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::empty())?;
    let mut buffer = [0u8; OBJECT_BYTES];
    let local = NonNull::from(&mut buffer).cast();
    // SAFETY: it is in no slab, so it is refused without being touched.
    unsafe { victim.free(local) };
    caught(FaultKind::ForeignPointer, local, 0)
}

fn write_outside(bytes: usize, offset: isize, kind: FaultKind) -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::RED_ZONES)?;
    let object = victim.alloc(bytes)?;
    // SAFETY: the stray byte lands in the object's own red zone.
    unsafe {
        object.write_bytes(0, bytes);
        object.offset(offset).write_volatile(STRAY_BYTE);
        victim.free(object);
    }
    caught(kind, object, offset)
}

fn use_after_free() -> Result<(), Error> {
    let victim = Victim::with_checks(DebugFlags::POISON)?;
    victim.undisturbed(|| {
        let object = victim.alloc(OBJECT_BYTES)?;
        // SAFETY: nobody is given the object before the next allocation checks it.
        unsafe {
            victim.free(object);
            object.add(20).write_volatile(STRAY_BYTE);
            victim.free(victim.alloc(OBJECT_BYTES)?);
        }
        caught(FaultKind::UseAfterFree, object, 20)
    })
}

/// Always in a scratch cache, since it costs a whole slab.
fn corrupt_link(flags: DebugFlags, link_offset: usize) -> Result<(), Error> {
    let victim = Victim::scratch("victim", flags)?;
    // The first object keeps the slab from being released.
    let anchor = victim.alloc(OBJECT_BYTES)?;
    let outcome = victim.alloc(OBJECT_BYTES).and_then(|object| {
        // SAFETY: the slab is this cache's alone, and a link is checked before it is followed.
        unsafe {
            victim.free(object);
            victim.shrink();
            object.add(link_offset).write_bytes(STRAY_BYTE, 8);
        }
        // With no memory for a magazine, an allocation follows only one link, so several may be needed.
        let mut held = arrayvec::ArrayVec::<_, 128>::new();
        let outcome = loop {
            let taken = victim.alloc(OBJECT_BYTES).map(|object| held.push(object));
            let report = faults::take_latest();
            if report.is_some() || taken.is_err() || held.is_full() {
                let (kind, offset) = (FaultKind::CorruptFreePointer, link_offset as isize);
                break taken.and_then(|()| check_report(report, kind, object, offset));
            }
        };
        // SAFETY: they are ours.
        held.into_iter().for_each(|object| unsafe { victim.free(object) });
        outcome
    });
    // SAFETY: it is ours.
    unsafe { victim.free(anchor) };
    outcome
}
