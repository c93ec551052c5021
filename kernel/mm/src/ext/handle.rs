//! A table of values, named by handles that stop working when their value is removed.
//!
//! A plain index would refer to the slot's next value once the slot was reused. So each slot counts
//! its values, and a handle carries that count, its *generation*. The count never wraps: a slot
//! that has used its last generation is retired. Hence a stale handle never validates, however long
//! it is kept.
//!
//! ```
//! use quarry_mm::handle::HandleTable;
//!
//! let mut tasks = HandleTable::<&str, 64>::new();
//! let init = tasks.insert("init").unwrap();
//! assert_eq!(tasks.remove(init), Some("init"));
//! let shell = tasks.insert("shell").unwrap();
//! assert_eq!(shell.index(), init.index());
//! assert_eq!(tasks.get(init), None);
//! ```

/// Names one value of a [`HandleTable`], for as long as it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle {
    generation: u32,
    index: u32,
}

impl Handle {
    /// The slot.
    pub const fn index(self) -> usize {
        self.index as usize
    }

    /// How many values the slot had before this one.
    pub const fn generation(self) -> u32 {
        self.generation
    }

    /// The handle as one number, which is never `u64::MAX`.
    pub const fn to_bits(self) -> u64 {
        (self.generation as u64) << u32::BITS | self.index as u64
    }

    /// The reverse of [`to_bits`](Self::to_bits). Any number is safe: a made-up one finds nothing,
    /// or a value that is really there.
    pub const fn from_bits(bits: u64) -> Self {
        Self { generation: (bits >> u32::BITS) as u32, index: bits as u32 }
    }
}

struct Slot<T> {
    generation: u32,
    next_free: Option<u32>,
    value: Option<T>,
}

/// Up to `N` values, inserted, found and removed in O(1), with no allocation. Each slot is used
/// `LAST_GENERATION + 1` times.
pub struct HandleTable<T, const N: usize, const LAST_GENERATION: u32 = { u32::MAX }> {
    slots: [Slot<T>; N],
    /// The slots from here on have never been used.
    used: usize,
    free: Option<u32>,
    len: usize,
}

impl<T, const N: usize, const LAST_GENERATION: u32> Default for HandleTable<T, N, LAST_GENERATION> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const N: usize, const LAST_GENERATION: u32> HandleTable<T, N, LAST_GENERATION> {
    /// An empty table.
    pub const fn new() -> Self {
        const { assert!(N < u32::MAX as usize) };
        Self {
            slots: [const { Slot { generation: 0, next_free: None, value: None } }; N],
            used: 0,
            free: None,
            len: 0,
        }
    }

    /// How many values there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds `value`, or gives it back if no slot is free.
    pub fn insert(&mut self, value: T) -> Result<Handle, T> {
        let index = self.free.unwrap_or(self.used as u32);
        let Some(slot) = self.slots.get_mut(index as usize) else { return Err(value) };
        self.used = self.used.max(index as usize + 1);
        self.free = slot.next_free.take();
        self.len += 1;
        slot.value = Some(value);
        Ok(Handle { generation: slot.generation, index })
    }

    /// The value that `handle` names, if it is still there.
    pub fn get(&self, handle: Handle) -> Option<&T> {
        let slot = self.slots.get(handle.index())?;
        slot.value.as_ref().filter(|_| slot.generation == handle.generation)
    }

    /// The value that `handle` names, if it is still there.
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut T> {
        self.slot_mut(handle)?.value.as_mut()
    }

    /// Takes the value out, and makes `handle` stale for ever.
    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        let value = self.slot_mut(handle)?.value.take()?;
        self.len -= 1;
        if handle.generation < LAST_GENERATION {
            let slot = &mut self.slots[handle.index()];
            slot.generation += 1;
            slot.next_free = self.free.replace(handle.index);
        }
        Some(value)
    }

    /// The values and their handles, by slot.
    pub fn iter(&self) -> impl Iterator<Item = (Handle, &T)> {
        let slots = self.slots[..self.used].iter().zip(0..);
        slots.filter_map(|(slot, index)| {
            Some((Handle { generation: slot.generation, index }, slot.value.as_ref()?))
        })
    }

    fn slot_mut(&mut self, handle: Handle) -> Option<&mut Slot<T>> {
        self.slots.get_mut(handle.index()).filter(|slot| slot.generation == handle.generation)
    }
}
