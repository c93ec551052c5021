//! Building the caches of a slabinfo dump, to compare their pages with Linux's.
//!
//! Linux has already merged what it could, so each row gets slabs of its own here too. That also
//! lets them be built one at a time.

use std::cmp::Reverse;

use anyhow::{Context, Result, anyhow, ensure};
use quarry_mm::AllocFlags;
use quarry_mm::cache::{CacheSpec, MAX_OBJECT_BYTES};
use quarry_mm::heap::Heap;
use quarry_mm::hosted::Hosted;
use serde_json::{Value, json};

use super::contents::Stamped;
use super::report::WORST_CACHES;
use super::{cache_name, frames_at_rest, with_allocators};
use crate::output::{JSON_VERSION, Report, Table, percent, size};
use crate::slabinfo::{Dump, Row};

/// A cache is really built, so this computer must have the memory for it and for its handles.
const MAX_CACHE_BYTES: u64 = 16 << 30;

pub(super) fn rebuild(Dump { rows, notes }: &Dump) -> Result<Report> {
    let used = || rows.iter().filter(|row| row.objects > 0 || row.pages > 0);
    for Row { name, objects, object_bytes, .. } in used() {
        let (most, limit) = (MAX_OBJECT_BYTES as u64, size(MAX_CACHE_BYTES));
        ensure!(
            (1..=most).contains(object_bytes),
            "{name} has objects of {object_bytes} bytes; the limits are 1 and {most}"
        );
        let needed_bytes = objects.saturating_mul(object_bytes + size_of::<Stamped>() as u64);
        ensure!(
            needed_bytes <= MAX_CACHE_BYTES,
            "{name} would take more than the limit of {limit} to build"
        );
    }
    with_allocators(1, |machine, _| {
        let frames_at_start = frames_at_rest(machine.heap())?;
        let mut built = Vec::new();
        for row in used() {
            built.push((
                row,
                pages_for(machine.heap(), row)
                    .with_context(|| format!("cannot build {}", row.name))?,
            ));
        }
        let leaked_frames = frames_at_rest(machine.heap())?.saturating_sub(frames_at_start);
        Ok(notes.attach(report(rows.len(), built, leaked_frames)))
    })
}

fn pages_for(heap: &Heap<Hosted>, row: &Row) -> Result<u64> {
    // The size includes Linux's padding, so the alignment must add none.
    let bytes = row.object_bytes as usize;
    let (name, align) =
        (format!("linux-{}", cache_name(&row.name)), 1 << bytes.trailing_zeros().min(3));
    let cache = heap.caches().create(CacheSpec::new(&name, bytes, align).never_merge())?;
    // SAFETY: the object is new and that long, and is freed only once its contents are verified.
    let new_object = |serial| unsafe {
        Stamped::new(cache.alloc(AllocFlags::KERNEL)?, bytes, AllocFlags::KERNEL, serial)
    };
    let objects = (1..=row.objects).map(new_object).collect::<Result<Vec<_>>>()?;
    // Linux's count of objects includes those that its CPUs have cached, so none are added here.
    cache.shrink();
    let pages = cache.stats().slabs.frames as u64;
    for object in objects {
        // SAFETY: the object came from this cache, and is consumed.
        unsafe { cache.free(object.verify()?) };
    }
    cache.destroy().map_err(|error| anyhow!("{error}"))?;
    Ok(pages)
}

fn report(caches: usize, mut built: Vec<(&Row, u64)>, leaked_frames: usize) -> Report {
    let total =
        |column: fn(&(&Row, u64)) -> u64| built.iter().map(column).fold(0, u64::saturating_add);
    let (objects, linux_pages, pages) =
        (total(|(row, _)| row.objects), total(|(row, _)| row.pages), total(|&(_, pages)| pages));
    let entry = |&(row, pages): &(&Row, u64)| json!({ "name": row.name, "pages": pages, "linux_pages": row.pages });
    let json = json!({
        "version": JSON_VERSION,
        "objects": objects,
        "pages": pages,
        "linux_pages": linux_pages,
        "leaked_frames": leaked_frames,
        "caches": built.iter().map(entry).collect::<Value>(),
    });

    let mut table =
        Table::new(&["<largest differences", "objects", "bytes each", "Linux's pages", "Quarry's"]);
    built.sort_by_key(|&(row, pages)| Reverse(row.pages.abs_diff(pages)));
    for (row, pages) in built.iter().take(WORST_CACHES).filter(|(row, pages)| row.pages != *pages) {
        table.row(&[&row.name, &row.objects, &row.object_bytes, &row.pages, pages]);
    }
    let text = format!(
        "Caches: {caches}, with {objects} objects\n\
         Linux:  {linux_pages} slab pages\n\
         Quarry: {pages} slab pages, {} of Linux's\n\
         Contents verified, audit clean, {leaked_frames} frames leaked\n{table}",
        percent(pages, linux_pages),
    );
    Report { text, json }
}
