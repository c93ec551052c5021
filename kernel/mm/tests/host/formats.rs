//! The reports, column for column as Linux prints them.

use quarry_mm::cache::CacheSpec;
use quarry_mm::{Mobility, Order, Zone, report};

use crate::support::*;

fn numbers(line: &str) -> Vec<usize> {
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn buddyinfo() {
    run(with_mib(64), || {
        let text = report::buddyinfo(pages()).to_string();
        let lines: Vec<_> = text.lines().collect();
        // All of the first 16 MiB but frame 0.
        let counts = "     1 ".repeat(10) + "     3 ";
        assert_eq!(lines[0], format!("Node 0, zone      DMA {counts}"));
        let frames = numbers(lines[1]).into_iter().enumerate().map(|(order, count)| count << order);
        assert_eq!((lines.len(), frames.sum()), (2, zone(Zone::Dma32).free_frames));
    });
}

#[test]
fn slabinfo_has_a_line_for_each_merged_cache() {
    run(with_mib(32), || {
        let [first, second] =
            ["first", "second"].map(|name| TestCache::new(CacheSpec::new(name, 408, 8)));
        let _held = (first.hold_many(7), second.hold_many(5));
        first.shrink();
        second.shrink();
        let text = report::slabinfo(caches()).to_string();
        let lines: Vec<_> = text.lines().collect();
        assert_eq!(lines[0], "slabinfo - version: 2.1");
        assert!(lines[1].starts_with("# name            <active_objs> <num_objs> <objsize> "));
        let rounds = first.stats().depot.magazine_rounds;
        let tunables = format!(": tunables {rounds:4} {rounds:4}    0");
        let slabs = |count| format!("{tunables} : slabdata {count:6} {count:6}      0");
        assert_eq!(
            lines[2],
            format!("second                 5      5    408   10    1 {}", slabs(0))
        );
        assert_eq!(
            lines[3],
            format!("first                  7     15    408   10    1 {}", slabs(2))
        );
        assert!(lines[2..].iter().all(|line| line.split_whitespace().count() == 16));
    });
}

#[test]
fn zoneinfo_and_pagetypeinfo() {
    run(with_mib(16).cpus(2), || {
        let _held = fragment();
        let stats = zone(Zone::Dma);
        let text = report::zoneinfo(pages()).to_string();
        let (free, min) = (stats.free_frames, stats.marks.min);
        let start =
            format!("Node 0, zone      DMA\n  pages free     {free}\n        min      {min}\n");
        assert!(text.starts_with(&start), "{text}");
        assert_eq!(text.matches("    cpu: ").count(), 2);
        let (spanned, present, managed) =
            (stats.spanned_frames, stats.present_frames, stats.managed_frames);
        let sizes =
            format!("spanned  {spanned}\n        present  {present}\n        managed  {managed}\n");
        assert!(text.contains(&sizes) && spanned >= present && present > managed, "{text}");

        let text = report::pagetypeinfo(pages()).to_string();
        assert!(text.contains("\nNumber of blocks type     Unmovable "), "{text}");
        assert!(text.starts_with("Page block order: 9\nPages per block:  512\n"));
        let unmovable = text.lines().find(|line| line.contains("type    Unmovable")).unwrap();
        assert_eq!(numbers(unmovable)[0], stats.free_blocks_of(Mobility::Unmovable, Order::MIN));
        let pageblocks =
            text.lines().skip_while(|line| !line.starts_with("Number of blocks")).nth(1);
        assert_eq!(numbers(pageblocks.unwrap()).iter().sum::<usize>(), 8, "{text}");
        // With only single frames free, the index is 1 - 2^-order.
        assert!(text.contains("DMA -1.000  0.500  0.750  0.875 "), "{text}");
        assert!(text.contains("DMA  0.000  1.000  1.000 "), "{text}");
    });
}

#[test]
fn vmallocinfo() {
    run(with_mib(32), || {
        let stack = vmem().alloc(4 * 4096, "stack", KERNEL).unwrap();
        drop(vmem().alloc(1, "gone", KERNEL));
        let text = report::vmallocinfo(vmem()).to_string();
        let lines: Vec<_> = text.lines().collect();
        let (start, end) =
            (stack.as_ptr().addr().get() - 4096, stack.as_ptr().addr().get() + 16384);
        assert_eq!(lines[0], format!("{start:#018x}-{end:#018x}   20480 stack pages=4 vmalloc"));
        assert!(lines[1].ends_with("    8192 unpurged vm_area"));
    });
}

#[test]
fn slabinfos_slabs_add_up_to_the_frames_that_they_have() {
    run(with_mib(32), || {
        // A cache's first slabs are smaller than its later ones.
        let (cache, mut held) = (TestCache::of(768), Vec::new());
        for _ in 0..40 {
            held.push(cache.hold());
            let text = report::slabinfo(caches()).to_string();
            let frames = text.lines().skip(2).map(|line| {
                let number =
                    |at| line.split_whitespace().nth(at).unwrap().parse::<usize>().unwrap();
                assert!(number(13) <= number(14) && number(1) <= number(2), "{line}");
                number(5) * number(14)
            });
            assert_eq!(frames.sum::<usize>(), pages().census().frames(quarry_mm::Usage::Slab));
        }
    });
}
