//! Which object is where: enough to draw a slab's free list and every magazine.

use core::ptr::NonNull;

use super::index::on_each_cpu;
use super::{CacheRef, Caches};
use crate::base::sync::Masked;
use crate::magazine::Magazine;
use crate::slab::SlabLayout;
use crate::{CannotWait, CpuId, Frame, Name, NodeId, Platform};

/// Who has a magazine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MagazinePlace {
    /// This CPU, which allocates from it and frees to it.
    Loaded(CpuId),
    /// This CPU, as its other one.
    Previous(CpuId),
    /// The depot.
    Depot,
    /// Nobody yet: its objects are waiting for their readers. It is shown as full.
    Deferred,
}

/// One magazine, at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MagazineInfo<'a> {
    /// Whose objects it holds.
    pub cache: Name,
    /// Which node's, on a machine with several.
    pub node: Option<NodeId>,
    /// Who has it.
    pub place: MagazinePlace,
    /// The objects that it has room for.
    pub capacity: usize,
    /// Those in it. The last will be the first to leave.
    pub rounds: &'a [NonNull<u8>],
}

impl<P: Platform> Caches<P> {
    /// Shows `visit` the index of each object on the free list of the slab that holds `frame`, from
    /// its head. `visit` runs under a lock, so it must not allocate or free.
    pub fn free_list_at(
        &self,
        frame: Frame,
        visit: impl FnMut(usize),
    ) -> Result<Option<SlabLayout>, CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        let found = self.pool_at(&walk, self.pages.address_of(frame).addr());
        Ok(found.and_then(|(pool, _)| pool.show_free_list(frame, visit)))
    }

    /// Shows `visit` each magazine that a CPU has, on that CPU; each that holds objects in a
    /// depot, from the next to be taken; and those of deferred frees.
    ///
    /// # Safety
    ///
    /// `visit` does not allocate or free: the magazine is in the middle of being looked at.
    pub unsafe fn for_each_magazine(
        &self,
        visit: impl Fn(MagazineInfo<'_>) + Sync,
    ) -> Result<(), CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        let show_rounds = |cache: CacheRef<'_, P>, place, capacity, rounds: &[NonNull<u8>]| {
            let (cache, node) = (*cache.name(), cache.depot.node());
            visit(MagazineInfo { cache, node, place, capacity, rounds });
        };
        let show = |cache: CacheRef<'_, P>, place, magazine: &Magazine| {
            show_rounds(cache, place, magazine.capacity(), magazine.rounds());
        };
        on_each_cpu::<P, 8>(self.walk(&walk), |cache| {
            let cpu = Masked::<P>::new().cpu();
            cache.magazines().with_pair(cache.gate(), |pair| {
                pair.loaded.iter().for_each(|it| show(cache, MagazinePlace::Loaded(cpu), it));
                let previous = MagazinePlace::Previous(cpu);
                pair.previous.iter().for_each(|it| show(cache, previous, it));
            });
        });
        for cache in self.walk(&walk) {
            cache.depot.for_each_full(&walk, |it| show(cache, MagazinePlace::Depot, it));
            if let Some(releaser) = cache.releaser() {
                let place = MagazinePlace::Deferred;
                releaser.inspect(&walk, &mut |them| show_rounds(cache, place, them.len(), them));
            }
        }
        Ok(())
    }
}
