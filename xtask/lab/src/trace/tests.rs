use quarry_mm::AllocFlags;

use super::*;

fn event(text: &str) -> Event {
    match parse(text) {
        Record::Event(event) => event,
        other => panic!("{text} was read as {other:?}"),
    }
}

fn said(text: &str) -> (u64, Action) {
    let event = event(&format!("sh-9 [001] .... 5.25: {text}"));
    (event.key, event.action)
}

#[test]
fn each_tool_gives_the_same_event() {
    let action = Action::AllocObject { bytes: 24, cache: None, flags: AllocFlags::ZERO };
    let expected = Event { cpu: Some(12), seconds: Some(5.25), key: 0xab00, action };
    for line in [
        "  sh-9  [012] d.h1.  5.250000: kmalloc: call_site=f+0x1/0x2 [ext4] ptr=000000000000ab00 bytes_req=24 bytes_alloc=32 gfp_flags=GFP_KERNEL|__GFP_ZERO node=-1",
        "Web [3] Content-9 (  7) [012] 5.25: kmalloc_node: call_site=c01 ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO",
        "sh-9 [012] 5.25: kmalloc:      (f+0x55) call_site=ffff ptr=0xab00 bytes_req=24 gfp_flags=GFP_NOFS|GFP_ZERO",
        "> kworker/0:1  9 [012]  5.25:   kmem:kmalloc: ptr=0xab00 bytes_alloc=24 gfp_flags=__GFP_ZERO",
        "dbus-9  12d.h1.  5.250000: kmalloc:  ptr=0xab00 bytes_req=24 gfp_flags=__GFP_ZERO",
        "a [3] b-9  12.....  5.250000000: (+120) kmalloc: ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO",
        "[ 99.5] 2d.x-9  12.N.1 5250000us : kmalloc: ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO",
        "dbus-9  12d.h1. 5250000us!: kmalloc: ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO",
        "sh 9 12 0 00000000 0000002a [4f1a] 5250.000ms (+0.001ms): kmalloc: ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO",
        " 5.250000 |  12)  sh-9  |  |  /* kmalloc: ptr=ab00 bytes_req=24 gfp_flags=GFP_ZERO */",
    ] {
        assert_eq!(event(line), expected, "{line}");
    }
}

#[test]
fn the_cpu_is_found_in_other_layouts_or_left_out() {
    for (context, cpu) in
        [(" 3)       |  /*", Some(3)), ("sh-9  3d.h1.  1234:", Some(3)), ("", None)]
    {
        let event = event(&format!("{context} kfree: ptr=10"));
        assert_eq!((event.cpu, event.seconds), (cpu, None), "{context}");
    }
}

#[test]
fn a_cache_keeps_its_name_and_the_alignment_that_explains_its_padding() {
    for (fields, name, align_bytes) in [
        ("name=filp bytes_req=140 bytes_alloc=192", Some("filp"), 64),
        ("bytes_req=140 bytes_alloc=144", None, 8),
        ("bytes_req=140 bytes_alloc=456", None, 8),
        ("name= bytes_req=140", None, 8),
    ] {
        let cache = Some(CacheId { name: name.map(Into::into), object_bytes: 140, align_bytes });
        let action = Action::AllocObject { bytes: 140, cache, flags: AllocFlags::KERNEL };
        assert_eq!(said(&format!("kmem_cache_alloc_node: ptr=40 {fields}")), (0x40, action));
    }
}

#[test]
fn frames_are_decimal_or_hexadecimal_and_null_has_many_spellings() {
    let movable = Action::AllocPages { order: 2, flags: AllocFlags::MOVABLE };
    assert_eq!(
        said("mm_page_alloc: page=ea00 pfn=0x100 order=2 migratetype=1"),
        (256, movable.clone())
    );
    assert_eq!(
        said("mm_page_alloc: pfn=256 order=2 migratetype=2 gfp_flags=GFP_HIGHUSER_MOVABLE"),
        (256, movable)
    );
    assert_eq!(
        said("mm_page_free_direct: page=ea00 order=0"),
        (0xea00, Action::FreePages { order: Some(0) })
    );
    for null in [
        "kfree: ptr=     (null)",
        "kfree: ptr=(nil)",
        "kfree: ptr=0000",
        "mm_page_alloc: pfn=-1 order=0",
    ] {
        assert_eq!(said(null).0, 0, "{null}");
    }
}

#[test]
fn other_lines_are_classified() {
    for (line, record) in [
        (
            "# entries-in-buffer/entries-written: 70/100   #P:8",
            Record::Heading { cpus: Some(8), lost: 30 },
        ),
        (
            "# latency: 0 us, #70/100, CPU#1 | (M:preempt VP:0, KP:0, SP:0 HP:0 #P:8)",
            Record::Heading { cpus: Some(8), lost: 30 },
        ),
        ("cpus=2", Record::Heading { cpus: Some(2), lost: 0 }),
        ("CPU:1 [LOST 17 EVENTS]", Record::Lost(17)),
        ("CPU:1 [LOST EVENTS]", Record::Lost(1)),
        ("CPU:0 [23 EVENTS DROPPED]", Record::Lost(23)),
        ("sh 9 [001] 5.25: PERF_RECORD_LOST lost 4", Record::Lost(4)),
        ("##### CPU 2 buffer started ####", Record::Blank),
        ("sh-9 [001] 5.25: mm_page_alloc_zone_locked: page=1 pfn=1 order=0", Record::Other),
        ("sh-9 [001] 5.25: kfree <-release", Record::Other),
        ("sh-9 [001] 5.25: kfree: ptr=(____ptrval____)", Record::HiddenPointer),
        ("sh-9 [001] 5.25: kfree: ptr=(ptrval)", Record::HiddenPointer),
        ("sh-9 [001] 5.25: kmalloc: ptr=ab00 bytes_r", Record::Unreadable),
        ("sh-9 [001] 5.25: kmalloc: ptr=ab00 bytes_req=-1 bytes_alloc=8", Record::Unreadable),
    ] {
        assert_eq!(parse(line), record, "{line}");
    }
}
