//! The list of what has been allocated by hand.
//!
//! `free` takes its pointers from here and never from the keyboard, so no typing mistake can harm
//! the kernel. The list is a static, which keeps it out of the very allocators being studied.

use core::fmt;
use core::ops::{Range, RangeInclusive};
use core::ptr::NonNull;

use arrayvec::ArrayVec;
use quarry_mm::cache::{CacheSpec, RawCache};
use quarry_mm::page::Pages;
use quarry_mm::{AllocFlags, Name};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::base::text::Bytes;
use crate::demo::shell::{Args, Error};
use crate::memory::{HEAP, Kernel, caches};
use crate::{println, task};

const MAX_HOLDINGS: usize = 1000;
const MAX_CACHES: usize = 8;

/// It leaves interrupts on, so that an allocation made under it can reclaim.
static LEDGER: SpinMutex<Ledger> = SpinMutex::new(Ledger {
    holdings: ArrayVec::new_const(),
    caches: ArrayVec::new_const(),
    issued: 0,
    latest_address: None,
});

/// # Invariants
/// Each holding owns its memory, and an object's cache keeps its place in `caches`.
pub struct Ledger {
    holdings: ArrayVec<Holding, MAX_HOLDINGS>,
    caches: ArrayVec<RawCache<Kernel>, MAX_CACHES>,
    /// Numbers are never reused, so a stale one cannot free something newer.
    issued: usize,
    /// The start of what was last allocated or freed, once something has been.
    pub latest_address: Option<usize>,
}

pub struct Holding {
    pub number: usize,
    bytes: usize,
    memory: Memory,
}

pub enum Memory {
    Heap(NonNull<u8>),
    /// With its cache's place in the ledger.
    Object(NonNull<u8>, usize),
    Arena(NonNull<u8>),
    Pages(Pages<'static, Kernel>),
    /// Pages that go past the per-CPU lists.
    DirectPages(Pages<'static, Kernel>),
}

// SAFETY: the pointers are never followed, and any CPU may free them.
unsafe impl Send for Memory {}

impl Holding {
    pub fn addresses(&self) -> Range<usize> {
        let start = match &self.memory {
            Memory::Heap(start) | Memory::Object(start, _) | Memory::Arena(start) => *start,
            Memory::Pages(block) | Memory::DirectPages(block) => block.as_ptr(),
        };
        start.addr().get()..start.addr().get() + self.bytes
    }

    pub fn is_in_arena(&self) -> bool {
        matches!(self.memory, Memory::Arena(_))
    }
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (number, bytes, address) = (self.number, self.bytes, self.addresses().start);
        match &self.memory {
            Memory::Pages(block) | Memory::DirectPages(block) => {
                let (order, size) = (block.frames().ilog2(), Bytes::of_frames(block.frames()));
                write!(f, "{number}: order {order} ({size}) at frame {}", block.frame())?;
                write!(f, ", address {address:#x}")
            }
            Memory::Arena(_) => write!(f, "{number}: {bytes} bytes of the arena at {address:#x}"),
            _ => write!(f, "{number}: {bytes} bytes at {address:#x}"),
        }
    }
}

impl Ledger {
    pub fn open() -> Result<SpinMutexGuard<'static, Self>, Error> {
        LEDGER.try_lock().ok_or(Error::new("another task is allocating by hand"))
    }

    pub fn holdings(&self) -> impl Iterator<Item = &Holding> {
        self.holdings.iter()
    }

    /// The holdings with these numbers.
    pub fn among(&self, numbers: &RangeInclusive<usize>) -> impl Iterator<Item = &Holding> {
        self.holdings().filter(|holding| numbers.contains(&holding.number))
    }

    pub fn cache_names(&self) -> impl Iterator<Item = Name> {
        self.caches.iter().map(RawCache::name)
    }

    pub fn next_number(&self) -> usize {
        self.issued + 1
    }

    pub fn check_room(&self, count: usize) -> Result<(), Error> {
        let room = self.holdings.remaining_capacity();
        if count <= room {
            return Ok(());
        }
        Err(Error::new(format_args!("{MAX_HOLDINGS} can be held at once, so at most {room} more")))
    }

    /// # Panics
    /// If there is no [room](Self::check_room).
    pub fn add(&mut self, memory: Memory, bytes: usize) -> &Holding {
        self.issued += 1;
        let holding = Holding { number: self.issued, bytes, memory };
        self.latest_address = Some(holding.addresses().start);
        self.holdings.push(holding);
        &self.holdings[self.holdings.len() - 1]
    }

    /// The newest holding.
    pub fn last(&self) -> Result<&Holding, Error> {
        self.holdings.last().ok_or(Error::new("nothing is held; `alloc` and `pages` allocate"))
    }

    /// The start of what was last allocated or freed.
    pub fn latest_address(&self) -> Result<usize, Error> {
        self.latest_address.ok_or_else(|| Error::new("nothing has been allocated by hand yet"))
    }

    /// The holding that `address` is in.
    pub fn holding_at(&self, address: usize) -> Option<&Holding> {
        self.holdings().find(|holding| holding.addresses().contains(&address))
    }

    /// The numbers that `what` names. Unless it is `all`, at least one of them is held.
    pub fn select(&self, what: &str) -> Result<RangeInclusive<usize>, Error> {
        let number = |word| Args::new(word).number("the allocation");
        let numbers = match what.split_once('-') {
            None if what == "all" => return Ok(0..=usize::MAX),
            Some((first, last)) => number(first)?..=number(last)?,
            None => {
                let holding = if what == "last" { self.last() } else { self.find(number(what)?) }?;
                holding.number..=holding.number
            }
        };
        if self.among(&numbers).next().is_none() {
            return Err(Error::new(format_args!("nothing in {what} is held")));
        }
        Ok(numbers)
    }

    /// The holding with this number or starting address, or what is wrong with asking for it.
    fn find(&self, key: usize) -> Result<&Holding, Error> {
        let is_it = |holding: &&Holding| [holding.number, holding.addresses().start].contains(&key);
        self.holdings().find(is_it).ok_or_else(|| match self.holding_at(key) {
            Some(outer) => Error::new(format_args!(
                "{key:#x} is inside allocation {}, which starts at {:#x}",
                outer.number,
                outer.addresses().start
            )),
            None if (1..=self.issued).contains(&key) => {
                Error::new(format_args!("{key} has been freed already"))
            }
            None => Error::new("that is not held by hand; `held` lists what is"),
        })
    }

    /// Allocates from the hand-made cache `name`, making it first if it is new.
    pub fn alloc_object(
        &mut self,
        name: &str,
        bytes: usize,
        flags: AllocFlags,
    ) -> Result<Memory, Error> {
        let known = self.caches.iter().position(|cache| cache.name() == name);
        let place = known.map_or_else(|| self.create_cache(name, bytes), Ok)?;
        let (cache, size) = (&self.caches[place], self.caches[place].stats().object_bytes);
        if size != bytes {
            return Err(Error::new(format_args!("the objects of `{name}` have {size} bytes")));
        }
        Ok(Memory::Object(cache.alloc(flags).map_err(Error::new)?, place))
    }

    fn create_cache(&mut self, name: &str, bytes: usize) -> Result<usize, Error> {
        if caches().find(name).is_some() {
            return Err(Error::new(format_args!("`{name}` is the kernel's; choose a new name")));
        }
        if self.caches.is_full() {
            return Err(Error::new(format_args!("you can have {MAX_CACHES} caches at once")));
        }
        let spec = CacheSpec::new(name, bytes, 1).never_merge();
        self.caches.push(caches().create(spec).map_err(Error::new)?);
        println!("made the cache {name}");
        Ok(self.caches.len() - 1)
    }

    /// Frees the holdings with these numbers, oldest first, showing each to `announce` before.
    /// They include all of the arena's, or none.
    pub fn free(&mut self, numbers: RangeInclusive<usize>, announce: impl Fn(&Holding)) {
        let from = self.holdings.partition_point(|holding| holding.number < *numbers.start());
        let to = self.holdings.partition_point(|holding| holding.number <= *numbers.end());
        for holding in self.holdings.drain(from..to) {
            announce(&holding);
            self.latest_address = Some(holding.addresses().start);
            match holding.memory {
                // SAFETY: by the invariant, and the holding has left the list.
                Memory::Heap(start) => unsafe { HEAP.free(start) },
                // SAFETY: as above.
                Memory::Object(start, place) => unsafe { self.caches[place].free(start) },
                // If a caller further out is using the arena, that is the one to release it.
                Memory::Arena(_) => task::with_arena(|arena| arena.release()).unwrap_or(()),
                Memory::Pages(block) => drop(block),
                Memory::DirectPages(block) => block.free_direct(),
            }
        }
    }

    /// Destroys the hand-made caches, newest first, up to one that still has objects out.
    pub fn destroy_caches(&mut self) -> Result<(), Error> {
        while let Some(cache) = self.caches.pop() {
            let name = cache.name();
            if let Err(refusal) = cache.destroy() {
                let error = Error::new(&refusal);
                self.caches.push(refusal.cache);
                return Err(error);
            }
            println!("destroyed the cache {name}");
        }
        Ok(())
    }
}
