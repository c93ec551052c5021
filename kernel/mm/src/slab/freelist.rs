//! One slab's free list, which is stored in the free objects themselves.
//!
//! A link is the *index* of the next free object, not its address. An index fits in a tiny object
//! and is easy to check, so even a forged link cannot lead outside the slab. Each link is stored
//! XORed with a key that is made from the pool's secret and the link's own address, as with Linux's
//! `SLAB_FREELIST_HARDENED`. Stray data, or a link copied from elsewhere, decodes to an impossible
//! index, and is reported before it is followed.
//!
//! The list ends in `UNUSED | i`, which means that objects `i` and up have never been handed out.
//! So the objects of a new slab need not be linked, and are not touched before they are used.
//!
//! A one-byte object has room for only 256 indices. There each 256 bytes are a *group* with a list
//! of its own, whose head is the group's first byte, and the descriptor has a bit for each group
//! that has a free object. That costs 0.4%, where a bitmap would cost 12.5%.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::geometry::{BYTE_GROUP, Geometry, Shape};
use crate::frame::FrameRef;
use crate::{FaultKind, PAGE_BYTES};

pub(super) const UNUSED: usize = 0x8000;

/// A free object whose link is impossible.
pub(crate) struct CorruptLink(pub(super) NonNull<u8>);

/// The address of the link in `object`, and the key that encodes it. The multiplication mixes every
/// bit of the address into the top of the key, which is the part that short links use.
///
/// # Safety
///
/// `object` starts a slot in a slab of `geometry`.
#[inline]
pub(super) unsafe fn link_of(
    object: NonNull<u8>,
    geometry: &Geometry,
    secret: u64,
) -> (NonNull<u8>, u64) {
    // SAFETY: the geometry puts the link inside the slot.
    let link = unsafe { object.add(geometry.link_offset) };
    (link, (link.addr().get() as u64 ^ secret).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// A copy of one slab's state, to work on. [`store`](Self::store) writes the changes back to the
/// descriptor.
///
/// # Invariants
///
/// `first` starts a live slab of `shape`, and `free` is a link that passed its check.
pub(crate) struct Slab<'a> {
    pub(crate) first: FrameRef,
    pub(crate) shape: &'a Shape,
    pub(crate) in_use: usize,
    geometry: &'a Geometry,
    secret: u64,
    /// The object with index 0.
    objects: NonNull<u8>,
    /// The head of the free list.
    free: usize,
}

impl<'a> Slab<'a> {
    /// # Safety
    ///
    /// `first`, mapped at `start`, begins a slab of this geometry and secret. The caller may change
    /// it only if it holds the lock of the slab's list, or if the slab is on no list.
    #[inline]
    pub(super) unsafe fn load(
        first: FrameRef,
        start: NonNull<u8>,
        geometry: &'a Geometry,
        secret: u64,
    ) -> Self {
        let shape = geometry.shape(first.tag().frames());
        Self {
            first,
            shape,
            in_use: first.in_use.load(Relaxed).into(),
            geometry,
            secret,
            // SAFETY: the geometry leaves room for the offset.
            objects: unsafe { start.add(geometry.first_offset(first.frame, shape)) },
            free: first.free_list.load(Relaxed).into(),
        }
    }

    #[inline]
    pub(super) fn store(&self) {
        self.first.in_use.store(self.in_use as u16, Relaxed);
        self.first.free_list.store(self.free as u16, Relaxed);
    }

    /// Makes every object of a new slab free.
    pub(super) fn format(&mut self) {
        (self.in_use, self.free) = (0, UNUSED);
        if self.in_groups() {
            self.free = (1 << (PAGE_BYTES / BYTE_GROUP)) - 1;
            (0..PAGE_BYTES).for_each(|index| self.write_link(index, (index + 1) % BYTE_GROUP));
        }
    }

    /// Empties a corrupt free list, and returns how many objects were on it. The slab counts them
    /// as in use from now on.
    pub(super) fn abandon_free_list(&mut self) -> usize {
        self.free = if self.in_groups() { 0 } else { UNUSED | self.shape.objects };
        self.shape.objects - core::mem::replace(&mut self.in_use, self.shape.objects)
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.in_use == self.shape.objects
    }

    /// Takes an object from a slab that is not full.
    #[inline]
    pub(crate) fn pop(&mut self) -> Result<NonNull<u8>, CorruptLink> {
        let index = if self.in_groups() {
            self.pop_from_group()?
        } else if self.free & UNUSED != 0 {
            self.free += 1;
            self.in_use
        } else {
            let next = self.next_after(self.free, self.in_use + 1)?;
            core::mem::replace(&mut self.free, next)
        };
        self.in_use += 1;
        Ok(self.object(index))
    }

    /// Reads and checks the link in the free object `index`. `out` counts the objects in use and
    /// those on the list up to this one, which is how many have been used if the list ends here.
    #[inline]
    fn next_after(&self, index: usize, out: usize) -> Result<usize, CorruptLink> {
        let next = self.read_link(index);
        let is_valid = next == UNUSED | out
            || (next < self.shape.objects && next != index && out < self.shape.objects);
        if is_valid { Ok(next) } else { Err(CorruptLink(self.object(index))) }
    }

    fn pop_from_group(&mut self) -> Result<usize, CorruptLink> {
        let group = self.free.trailing_zeros() as usize;
        let head = group * BYTE_GROUP % PAGE_BYTES;
        let index = head + self.read_link(head);
        if self.free == 0 || index == head {
            return Err(CorruptLink(self.object(head)));
        }
        let next = self.read_link(index);
        self.write_link(head, next);
        if next == 0 {
            self.free &= !(1 << group);
        }
        Ok(index)
    }

    /// Whether object `index` is certainly free: the slab is empty, or it is the head of the list.
    #[inline]
    pub(super) fn was_just_freed(&self, index: usize) -> bool {
        let head = index - index % BYTE_GROUP;
        let newest = if self.in_groups() { head + self.read_link(head) } else { self.free };
        self.in_use == 0 || newest == index
    }

    /// Whether object `index` is free. It walks the list, as far as the links are valid.
    pub(super) fn is_free(&self, index: usize) -> bool {
        if self.in_groups() {
            return self.free_in_group(index - index % BYTE_GROUP).any(|free| free == index);
        }
        let mut is_listed = false;
        let walked = self.walk_list(|free| is_listed |= free == index);
        is_listed || walked.is_ok_and(|(_, unused)| index >= self.shape.objects - unused)
    }

    /// Puts object `index` on the free list, unless it is found to be free already.
    #[inline]
    pub(super) fn push(&mut self, index: usize) -> Result<(), FaultKind> {
        // With debug assertions every free is checked. An object with a wide link has been checked
        // by its mark. A short link can look valid by chance, so the list decides.
        let may_be_listed = cfg!(debug_assertions)
            && !self.geometry.has_wide_links()
            && (self.in_groups() || self.read_link(index) & !UNUSED <= self.shape.objects);
        if self.was_just_freed(index) || may_be_listed && self.is_free(index) {
            return Err(FaultKind::DoubleFree);
        }
        if self.in_groups() {
            let (head, place) = (index - index % BYTE_GROUP, index % BYTE_GROUP);
            self.write_link(index, self.read_link(head));
            self.write_link(head, place);
            self.free |= 1 << (index / BYTE_GROUP);
        } else {
            self.write_link(index, self.free);
            self.free = index;
        }
        self.in_use -= 1;
        Ok(())
    }

    /// The object whose slot holds `address`, and how far into the slot that is.
    #[inline]
    pub(crate) fn index_of(&self, address: usize) -> Option<(usize, usize)> {
        let offset = address.wrapping_sub(self.objects.addr().get());
        if offset >= self.slots() * self.geometry.stride
            || (self.in_groups() && offset % BYTE_GROUP == 0)
        {
            return None;
        }
        let index = self.geometry.index_at(offset);
        Some((index, offset - index * self.geometry.stride))
    }

    #[inline]
    pub(crate) fn object(&self, index: usize) -> NonNull<u8> {
        debug_assert!(index < self.slots());
        // SAFETY: callers pass only checked indices, which are inside the slab.
        unsafe { self.objects.add(index * self.geometry.stride) }
    }

    /// Every object, free or not.
    pub(crate) fn objects(&self) -> impl Iterator<Item = NonNull<u8>> {
        let is_head = |index: &usize| self.in_groups() && index % BYTE_GROUP == 0;
        (0..self.slots()).filter(move |index| !is_head(index)).map(|index| self.object(index))
    }

    /// Calls `visit` with each index on the list. Returns how many there were, and how many objects
    /// at the slab's end have never been used.
    pub(super) fn walk_list(
        &self,
        mut visit: impl FnMut(usize),
    ) -> Result<(usize, usize), CorruptLink> {
        if self.in_groups() {
            let free =
                (0..PAGE_BYTES).step_by(BYTE_GROUP).flat_map(|head| self.free_in_group(head));
            return Ok((free.map(visit).count(), 0));
        }
        let (mut link, mut count) = (self.free, 0);
        while link & UNUSED == 0 {
            visit(link);
            count += 1;
            link = self.next_after(link, self.in_use + count)?;
        }
        Ok((count, self.shape.objects.saturating_sub(link & !UNUSED)))
    }

    /// The indices on the list of the group that starts at index `head`.
    fn free_in_group(&self, head: usize) -> impl Iterator<Item = usize> {
        let links = core::iter::successors(Some(0), move |link| Some(self.read_link(head + link)));
        links.skip(1).take_while(|&link| link != 0).take(BYTE_GROUP).map(move |link| head + link)
    }

    /// Whether the objects are single bytes, which have a list for each group.
    #[inline]
    fn in_groups(&self) -> bool {
        self.geometry.stride == 1
    }

    /// How many indices there are: one for each object, and one for the head of each group.
    #[inline]
    pub(crate) fn slots(&self) -> usize {
        if self.in_groups() { PAGE_BYTES } else { self.shape.objects }
    }

    #[inline]
    fn read_link(&self, index: usize) -> usize {
        // SAFETY: nobody is using the object, and a link is no wider than its slot.
        unsafe {
            let (place, key) = link_of(self.object(index), self.geometry, self.secret);
            match self.geometry.stride {
                8.. => usize::try_from(place.cast::<u64>().read_unaligned() ^ key)
                    .unwrap_or(usize::MAX),
                2.. => usize::from(place.cast::<u16>().read_unaligned() ^ (key >> 48) as u16),
                _ => usize::from(place.read() ^ (key >> 56) as u8),
            }
        }
    }

    #[inline]
    fn write_link(&self, index: usize, next: usize) {
        // SAFETY: as in `read_link`.
        unsafe {
            let (place, key) = link_of(self.object(index), self.geometry, self.secret);
            match self.geometry.stride {
                8.. => place.cast::<u64>().write_unaligned(next as u64 ^ key),
                2.. => place.cast::<u16>().write_unaligned(next as u16 ^ (key >> 48) as u16),
                _ => place.write(next as u8 ^ (key >> 56) as u8),
            }
        }
    }
}
