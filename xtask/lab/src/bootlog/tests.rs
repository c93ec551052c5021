use super::*;
use crate::input::tests::input;

const MAP: &str = "\
BIOS-e820: [mem 0x0000000000000000-0x0000000000007fff] usable
BIOS-e820: [mem 0x0000000000008000-0x0000000000008fff] reserved
BIOS-e820: [mem 0x0000000000100000-0x00000000001fffff] usable
";

const USABLE: [Range<u64>; 2] = [0..0x8000, 0x10_0000..0x20_0000];

fn usable(log: &str) -> Vec<Range<u64>> {
    let entries = read(input(log)).unwrap().entries.into_iter();
    entries
        .filter(|(_, entry)| entry.kind == Kind::Usable)
        .map(|(_, entry)| entry.addresses)
        .collect()
}

fn notes(log: &str) -> String {
    read(input(log)).unwrap().notes.to_string()
}

fn error(log: &str) -> String {
    read(input(log)).unwrap_err().to_string()
}

#[test]
fn every_wording_gives_the_same_entry_after_any_prefix() {
    let wordings = [
        "BIOS-e820: 0000000000007000 @ 0000000000001000 (usable)",
        "BIOS-88: 0000000000001000 - 0000000000008000 (usable)",
        "BIOS-e820: 00001000 - 00008000 (usable)",
        "BIOS-e820: [mem 0x0000000000001000-0x0000000000007fff] usable  <-- this one",
        "BIOS-e820: [mem 0x0000000000001000-0x0000000000007fff]  System RAM",
        "reserve setup_data: [mem 0x0000000000001000-0x0000000000007fff] usable",
        "modified: 0000000000001000 - 0000000000008000 (usable)",
        "LGUEST: [mem 0x0000000000001000-0x0000000000007fff] usable",
        "[mem 0x0000000000001000-0x0000000000007fff] usable",
        "(XEN)  0000000000001000 - 0000000000008000 (usable)",
        "(XEN)  [0000000000001000, 0000000000007fff] (usable)",
        "EFI: mem00: type=7, attr=0xf, range=[0x0000000000001000-0x0000000000008000) (0MB)",
        "efi: mem00: [Boot Data   |attr=0x80f] range=[0x0000000000001000-0x0000000000008000) (0MB)",
        "efi: mem100: [Conventional|  |WB|UC] range=[0x0000000000001000-0x0000000000007fff] (0MB)",
        "efi:   0x000000001000-0x000000007fff [Loader Data |  |WB|UC]*",
        "mem00: type=7, attr=0x9, range=[0x0000000000001000-0x0000000000008000) (0MB)",
        "(XEN)  0000000001000-0000000007fff type=7 attr=000000000000000f",
        "BIOS-e820: 0000000000001000 - 0000000000007fff (available)",
        "  node   0: [mem 0x0000000000001000-0x0000000000007fff]",
        "  node  12: [mem 0x00001000-0x00007fff]",
        "    0: 0x00000001 -> 0x00000008",
        "    0:        1 ->        8",
        " memory[0x0] [0x00000000001000-0x00000000007fff], 0x7000 bytes flags: 0x0",
        " memory: 00007000 @ 00001000 (usable after init)",
        "00001000-00007fff : System RAM",
        "0000000000001000-0000000000008000 (System RAM)",
        "0x1000 0x7fff System RAM",
        "0x7fff\t0x1000\tSystem RAM",
        "/sys/firmware/memmap/3: 0x1000 - 0x7fff System RAM",
        "BS_Data    0000000000001000-0000000000007FFF 0000000000000007 000000000000000F",
        "LoaderCode 0000000000001000-0000000000007FFF  0000000000000007 000000000000000F",
        r#"MemoryMap,"Available","1000","7FFF","7","F""#,
        "conv-mem  0000000000001000-0000000000007fff 00000007     28KiB UC WC WT WB",
        "BOOT DATA        0000000000001000-0000000000008000 WB",
        "base_addr = 0x1000, length = 0x7000, available RAM",
        " size = 0x14, base_addr = 0x01000, length = 0x07000, type = 0x1",
        "SMAP type=01 base=0000000000001000 len=0000000000007000",
        "start: 0x1000, end: 0x8000, size: 28 KiB, type: Usable",
        "  1: 0000000000001000 - 0000000000008000 = 1 RAM",
        "0x1000..0x8000 (28 KiB) [Free]",
        "0x0000000000001000 - 0x0000000000008000 : ConventionalMemory",
        "00001000-00007fff  low-memory",
        "[Usable] 0x1000 ~ 0x8000 (28 KB)",
        "Available RAM: base=0x1000 size=0x7000",
        "  0x000000001000-0x000000007fff [Conventional Memory|   |WB|WT|WC|UC]",
    ];
    let prefixes =
        ["", "> > ", "<6>[    0.000000][    T0] ", "Mär 01 10:00:00 user kernel: ", "6,3,0,-;"];
    for (wording, prefix) in
        wordings.iter().flat_map(|wording| prefixes.map(|prefix| (wording, prefix)))
    {
        let line = format!("{prefix}{wording}");
        assert_eq!(usable(&line), USABLE.map(|_| 0x1000..0x8000)[..1], "{line}");
    }
}

#[test]
fn other_types_are_not_usable() {
    for (name, kind) in [
        ("unusable", Kind::Reserved),
        ("device reserved", Kind::Reserved),
        ("persistent (type 12)", Kind::Reserved),
        ("type 20", Kind::Reserved),
        ("RAM holding firmware code", Kind::Reserved),
        ("Memory Mapped I/O", Kind::Reserved),
        ("usableish", Kind::Unknown),
        ("available to the firmware", Kind::Unknown),
    ] {
        let map = read(input(&format!("BIOS-e820: [mem 0x0-0xfff] {name}"))).unwrap();
        assert_eq!(map.entries, [(1, Entry { addresses: 0..0x1000, name: name.into(), kind })]);
    }
    for name in [
        "type=5, attr=0xf,",
        "type=99,",
        "[Persistent Memory|NV]",
        "[type=42|WB]",
        "[Unaccepted|WB]",
    ] {
        assert_eq!(usable(&format!("efi: mem00: {name} range=[0x0-0xfff]")), [], "{name}");
    }
}

#[test]
fn stray_lines_change_nothing_wherever_they_fall() {
    let strays = [
        "$ dmesg | grep BIOS-e820:",
        "BIOS-e820: [gap 0x0000000000009000-0x00000000000fffff]",
        "e820: update [mem 0x00000000-0x00000fff] usable ==> reserved",
        "e820: remove [mem 0x00000000000a0000-0x00000000000fffff] usable",
        "e820 update range: 0000000000000000 - 0000000000010000 (usable) ==> (reserved)",
        "e820 remove range: 00000000000a0000 - 0000000000100000 (usable)",
        "e820: [mem 0xc0000000-0xfeffbfff] available for PCI devices",
        "e820: reserve RAM buffer [mem 0x0009fc00-0x0009ffff]",
        "efi: Remove mem48: MMIO range=[0xe0000000-0xefffffff] (256MB) from e820 map",
        "efi: memattr: Processing EFI Memory Attributes table:",
        "efi: memattr:  0x00007e000000-0x00007e00ffff [Runtime Data|RUN|XP]",
        "  node   0: [mem 0x0000000000001000-0x000000000009efff]",
        "PM: Registered nosave memory: 000000000009f000 - 00000000000a0000",
        "PCI: ECAM [mem 0x00000000e0000000-0x00000000efffffff] reserved as ACPI motherboard resource",
        "login: user: nobody",
        "look at BIOS-e820: the last entry is wrong",
        "00100000-002fffff : System RAM",
        "0x000000000000-0x000000200000 : \"boot\"",
        "[mem 0x0000000000100000-0x0000000000ffffff] usable",
    ];
    for stray in strays {
        let log: String = MAP.lines().map(|line| format!("{stray}\n{line}\n{stray}\n")).collect();
        assert_eq!(usable(&log), USABLE, "{stray}");
    }
}

#[test]
fn the_last_map_stands() {
    let bigger = MAP.replace("1fffff", "ffffff");
    let efi =
        "efi: mem00: type=3, range=[0x0-0x1000)\nefi: mem01: type=7, range=[0x1000-0x900000)\n";
    let shifted = bigger.replace("0x0000000000000000", "0x0000000000001000");
    for log in [
        format!("{bigger}{MAP}"),
        format!("{bigger}{}", MAP.replace("BIOS-e820", "user")),
        format!("{shifted}BIOS-provided physical RAM map:\n{MAP}"),
        format!("{efi}{MAP}"),
        format!("{MAP}BIOS-e820: [mem 0x100000000-0x1ffffffff] usable\n{MAP}"),
        format!("{bigger}node 0: [mem 0x100000-0xffffff]\nLinux version 6.1\n{MAP}"),
    ] {
        assert_eq!(usable(&log), USABLE, "{log}");
        assert!(notes(&log).contains("an earlier map"), "{log}");
    }
    let next_boot = efi.replace("type=3", "type=0").replace("900000", "800000");
    assert_eq!(read(input(&format!("{MAP}{efi}{next_boot}"))).unwrap().entries[0].0, 6);
}

#[test]
fn the_efi_runtime_excerpt_does_not_replace_the_map() {
    let excerpt = "efi: mem00: [Runtime Data|RUN] range=[0x9000-0x9fff]\nefi: mem01: [Boot Data|WB] range=[0x0-0xfff]";
    assert_eq!(usable(&format!("{MAP}{excerpt}")), USABLE);
    let whole = "efi: mem00: [Boot Code] range=[0x0-0x7fff]\nefi: mem01: [Conventional] range=[0x100000-0x1fffff]";
    assert_eq!(usable(&format!("{MAP}{whole}\n{excerpt}")), USABLE);
}

#[test]
fn reversed_repeated_and_overlapping_entries_are_one_map() {
    let reversed: String = MAP.lines().rev().map(|line| format!("{line}\n")).collect();
    let doubled: String = MAP.lines().map(|line| format!("{line}\n{line}\n")).collect();
    let overlapped = format!(
        "{MAP}BIOS-e820: [mem 0x0-0xfff] reserved\nBIOS-e820: [mem 0x2000-0x2fff] reserved"
    );
    for log in [reversed, doubled, overlapped] {
        let map = read(input(&log)).unwrap();
        assert_eq!(
            (map.entries.len(), map.notes.skipped_lines()),
            (log.lines().count(), 0),
            "{log}"
        );
    }
}

#[test]
fn a_damaged_entry_is_an_error_that_shows_its_line() {
    for (line, cause) in [
        ("BIOS-e820: [mem 0x00000000002000zz-0x00000000002fffff] usable", "not a 64-bit"),
        ("BIOS-e820: [mem 0x0000000000200000-0x100000000002fffff0] usable", "not a 64-bit"),
        ("BIOS-e820: [mem 0x0000000000300000-0x0000000000200000] usable", "ends before"),
        ("BIOS-e820: [mem 0x0000000000200000-0x00000", "`]` is missing"),
        ("BIOS-e820: [mem 0x0000000000200000-0x00000000002fffff]", "type is missing"),
        ("BIOS-e820: [mem 0x0000000000200000-0x00000000002fffff] usab", "cut short"),
        ("BIOS-e820: 0000000000000400 @ 000000000009fc00", "type is missing"),
        ("BIOS-e820:", "expected"),
        ("user: [mem 0x0000000000200000] usable", "expected"),
        ("efi: mem03: [Boot Code   |   |  |", "`range=[` is missing"),
        ("efi: mem03: type=7, attr=0xf, range=[0x1000-0x20", "cut short"),
        (&MAP.replace('\n', " "), "run together"),
    ] {
        let message = error(&format!("{MAP}{line}"));
        assert!(
            message.starts_with("line 4: ")
                && message.contains(cause)
                && message.contains(line.trim()),
            "{message}"
        );
    }
}

#[test]
fn no_map_and_too_long_a_map_are_errors() {
    assert!(error("").starts_with("no memory map found"));
    assert!(
        error("e820: update [mem 0x0-0xfff] usable ==> reserved")
            .starts_with("no memory map found")
    );
    let long: String = (0..2000)
        .map(|page| format!("BIOS-e820: [mem {page:#x}000-{page:#x}fff] usable\n"))
        .collect();
    assert!(error(&long).starts_with("line 1025: the memory map has more than 1024 entries"));
}

#[test]
fn an_excerpt_never_replaces_the_map() {
    let efi = "efi: mem00: type=7, range=[0x0-0x8000)\nefi: mem01: type=0, range=[0x8000-0x9000)\n\
               efi: mem02: type=7, range=[0x100000-0x200000)\n";
    for map in [MAP, efi] {
        let lines: Vec<&str> = map.lines().collect();
        let changed = lines[2].replace("1fffff", "2fffff").replace("0x200000)", "0x300000)");
        let excerpts = [
            lines[0].to_owned(),
            lines[..2].join("\n"),
            lines[1..].join("\n"),
            changed,
            "user: [mem 0x0000000000100000-0x00000000002fffff] usable".into(),
            "efi: mem07: type=7, range=[0x100000-0x900000)".into(),
        ];
        for excerpt in excerpts {
            for log in
                [format!("{map}You wrote:\n{excerpt}"), format!("{excerpt}\nIn full:\n{map}")]
            {
                let mut found = usable(&log);
                found.sort_by_key(|range| range.start);
                found.dedup();
                assert_eq!(found, USABLE, "{log}");
            }
        }
    }
}

#[test]
fn iomem_is_read_as_a_tree_with_or_without_its_indentation() {
    let iomem = "00000000-00007fff : System RAM\n  00000000-00000fff : reserved\n  \
                 00002000-00002fff : Kernel code\n00010000-0001ffff : memory\n\
                 00100000-003fffff : CXL Window 0\n  00100000-001fffff : dax0.0\n    \
                 00100000-001fffff : System RAM (kmem)\n00800000-00807fff : System RAM (boot alias)\n";
    for log in [iomem.to_owned(), iomem.replace("  ", ""), iomem.replace("7fff", "ffff") + iomem] {
        assert_eq!(usable(&log), USABLE, "{log}");
    }
    assert_eq!(usable(&iomem.replace('\n', "\n[snip]\n")), USABLE);
    assert!(error("00000000-00000000 : System RAM").contains("unless root reads it"));
}

#[test]
fn sysfs_is_read_however_it_was_listed() {
    let entries = [
        (0, "0x0", "0x7fff", "System RAM"),
        (10, "0x8000", "0x8fff", "ACPI Non-volatile Storage"),
        (2, "0x100000", "0x1fffff", "System RAM"),
    ];
    for form in [
        "/sys/firmware/memmap/N/end:E\n/sys/firmware/memmap/N/start:S\n/sys/firmware/memmap/N/type:T\n",
        "./N/type:T\n./N/start:S\n./N/end:E\n",
        "==> N/end <==\nE\n\n==> N/start <==\nS\n\n==> N/type <==\nT\n\n",
        "::::::\nN/end\n::::::\nE\n::::::\nN/start\n::::::\nS\n::::::\nN/type\n::::::\nT\n",
        "E\nS\nT\n",
        "/sys/firmware/memmap/N\n> S\n> E\n> T\n",
        "entry N\n  start: S\n  end: E\n  type: T\n",
    ] {
        let list = |(number, start, end, name): (u32, &str, &str, &str)| {
            form.replace('N', &number.to_string())
                .replace('S', start)
                .replace('E', end)
                .replace('T', name)
        };
        let log = entries.map(list).concat();
        assert_eq!(usable(&log), USABLE, "{log}");
        assert_eq!(read(input(&log)).unwrap().entries.len(), 3, "{log}");
    }
}

#[test]
fn a_device_tree_boot_gives_its_node_ranges() {
    let boot = "OF: reserved mem: 0x0000000000000000..0x0000000000000fff (4 KiB) nomap firmware@0\n\
                NUMA: Faking a node at [mem 0x0000000000000000-0x00000000001fffff]\n\
                DMA32    [mem 0x0000000000000000-0x00000000001fffff]\n\
                Early memory node ranges\n\
                node   0: [mem 0x0000000000000000-0x0000000000007fff]\n\
                node   1: [mem 0x0000000000100000-0x00000000001fffff]\n\
                Initmem setup node 0 [mem 0x0000000000000000-0x00000000001fffff]\n";
    assert_eq!(usable(&(boot.replace("1fffff", "ffffff") + boot)), USABLE);
    assert!(notes(boot).contains("line 1: the device tree's reservations"));
    assert!(!notes(boot).contains("incomplete"));
    assert_eq!(usable(&format!("{boot}efi: 0x1000-0x2fff [Conventional|WB]")), USABLE);
}

#[test]
fn what_is_ambiguous_is_decided_and_said() {
    for (log, assumed) in [
        ("0x0-0x7fff free\n0x100000-0x1fffff free", "an odd end is the last"),
        ("0x0-0x8000 free\n0x100000-0x200000 free", "an even end is the first"),
        ("0x0 | 0x8000 | free\n0x100000 | 0x100000 | free", "is its length"),
        ("0x0 0x8000 free\n0x100000 0x200000 free", "is its end"),
        ("0x0-0x7fff 1\n0x9000-0x9fff 7\n0x100000-0x1fffff 1", "as in e820"),
        ("0x0-0x7fff 7\n0x9000-0x9fff 0\n0x100000-0x1fffff 4", "as in UEFI"),
        ("0x0-0x8fff free\n0x8000-0x8fff odd\n0x100000-0x1fffff free", "unknown type `odd`"),
        (
            "BIOS-e820: [mem 0x300000-0x3fffff] usable\nBIOS-e820: [mem 0x100000-0x1fffff] usable",
            "a PC's begins at address 0",
        ),
        ("0: 0x00000000 -> 0x00000008\n0: 0x00000100 -> 0x00000200", "pages of 4 KiB"),
        (
            "efi: mem00: type=7, range=[0x0-0x8000)\nefi: mem02: type=7, range=[0x100000-0x200000)",
            "such as number 1",
        ),
    ] {
        assert!(notes(log).contains(assumed), "{log}{}", notes(log));
        assert_eq!(usable(log)[1], USABLE[1], "{log}");
    }
}

#[test]
fn every_line_with_an_address_is_used_or_reported() {
    let lines: Vec<&str> = MAP
        .lines()
        .chain([
            "BIOS-e820: [mem 0x0000000000100000-0x0000000000ffffff] usable",
            "efi: mem00: type=7, range=[0x0-0x8000)",
            "efi: mem01: type=5, range=[0x8000-0x9000)",
            "00000000-000fffff : System RAM",
            "00001000-00001fff : Kernel code",
            "node 0: [mem 0x1000-0x7fff]",
            "node 0: [mem 0x1000-0x7f",
            "0x0-0x8000 (available)",
            "0x8000-0x9000 (mystery)",
            "0x9fbff",
            "e820: update [mem 0x00000000-0x00000fff] usable ==> reserved",
            "Linux version 6.1 0x0",
        ])
        .collect();
    // Every sequence of three of them, after a map.
    for choice in 0..lines.len().pow(3) {
        let picks = [0, 1, 2].map(|place| lines[choice / lines.len().pow(place) % lines.len()]);
        let log = MAP.to_owned() + &picks.join("\n");
        let map = read(input(&log)).unwrap();
        assert_eq!(map.entries.len() + map.notes.skipped_lines(), 6, "{log}");
    }
}

/// One map in each dialect.
fn dialects() -> Vec<String> {
    let entries = [
        (0_u64, 0x9f000, true),
        (0x9f000, 0xa0000, false),
        (0x10_0000, 0x4000_0000, true),
        (0x1_0000_0000, 0x1_c000_0000_u64, true),
    ];
    // `S` is the start, `E` the end and `L` the last byte; in lower case they are short. `Z` is the
    // size, `P` the pages, `F` and `G` are frame numbers, `N` is the entry's number and `T` its type.
    let forms = [
        ("[    0.000000] BIOS-e820: [mem 0x{S}-0x{L}] {T}", "usable", "reserved"),
        ("BIOS-e820: {S} - {E} ({T})", "usable", "reserved"),
        ("user: [mem 0x{S}-0x{L}] {T}", "System RAM", "reserved"),
        ("efi: mem0{N}: [{T}|WB] range=[0x{S}-0x{L}] (1MB)", "Conventional", "Reserved"),
        ("efi:   0x{S}-0x{L} [{T} |  |WB]", "Loader Data", "Reserved"),
        ("{s}-{l} : {T}", "System RAM", "Reserved"),
        ("> {s}-{l} : {T}", "System RAM", "PCI Bus 0000:00"),
        ("[    0.000000]   node   0: [mem 0x{S}-0x{L}]", "", ""),
        ("    0: 0x{F} -> 0x{G}", "", ""),
        (" memory[0x{N}] [0x{S}-0x{L}], 0x{Z} bytes flags: 0x0", "", ""),
        ("{T} {S}-{L} {P} 000000000000000F", "Available", "Reserved"),
        ("{T}  {S}-{L} {P} 28KiB UC WB", "BS-data", "RT-code"),
        ("base_addr = 0x{s}, length = 0x{Z}, {T}", "available RAM", "reserved RAM"),
        ("(XEN)  {S} - {E} ({T})", "usable", "reserved"),
        ("region 0x{s} - 0x{e} ({T})", "available", "reserved"),
        ("base=0x{s} len=0x{Z} type={T}", "1", "2"),
        ("{T}: 0x{s} - 0x{l}", "Usable", "Reserved"),
        (
            "memmap/{N}/end:0x{l}\nmemmap/{N}/start:0x{s}\nmemmap/{N}/type:{T}",
            "System RAM",
            "Reserved",
        ),
        ("0x{l}\n0x{s}\n{T}", "System RAM", "Reserved"),
    ];
    let map = |(form, free, taken): (&str, &str, &str)| {
        let listed = entries.iter().filter(|entry| entry.2 || !taken.is_empty());
        String::from_iter(listed.enumerate().map(|(number, &(start, end, is_free))| {
            let fields = [
                ("{S}", format!("{start:016x}")),
                ("{E}", format!("{end:016x}")),
                ("{L}", format!("{:016x}", end - 1)),
                ("{s}", format!("{start:08x}")),
                ("{e}", format!("{end:08x}")),
                ("{l}", format!("{:08x}", end - 1)),
                ("{Z}", format!("{:x}", end - start)),
                ("{P}", format!("{:016x}", (end - start) >> 12)),
                ("{F}", format!("{:08x}", start >> 12)),
                ("{G}", format!("{:08x}", end >> 12)),
                ("{N}", number.to_string()),
                ("{T}", if is_free { free } else { taken }.to_owned()),
            ];
            fields.iter().fold(format!("{form}\n"), |line, (name, value)| line.replace(name, value))
        }))
    };
    forms.map(map).into()
}

/// Whether `log` is refused, or else has the usable memory of [`dialects`].
fn is_right_or_refused(log: &str) -> bool {
    read(input(log)).is_err()
        || usable(log) == [0..0x9f000, 0x10_0000..0x4000_0000, 0x1_0000_0000..0x1_c000_0000]
}

#[test]
fn a_line_wrapped_at_any_column_never_gives_another_machine() {
    let mut misread = Vec::new();
    for map in dialects() {
        assert!(read(input(&map)).is_ok() && is_right_or_refused(&map), "{map}");
        let one_line = (1..map.len()).map(|at| format!("{}\n{}", &map[..at], &map[at..]));
        let all_lines = (20..80).map(|width| {
            let rows = map.lines().flat_map(|line| line.as_bytes().chunks(width));
            String::from_iter(rows.flat_map(|row| [str::from_utf8(row).unwrap(), "\n"]))
        });
        misread.extend(one_line.chain(all_lines).filter(|log| !is_right_or_refused(log)));
    }
    assert!(misread.is_empty(), "{}", misread.join("\n"));
    let wrapped = error("00001000-0009ffff : System RAM\n100000000-1bfffffff :\nSystem RAM");
    assert!(wrapped.starts_with("line 2: ") && wrapped.contains("wrapped"), "{wrapped}");
}

#[test]
fn a_line_that_has_lost_its_last_words_never_gives_another_machine() {
    let mut misread = Vec::new();
    for map in dialects() {
        for (at, _) in map.match_indices([' ', '-']) {
            let (kept, lost) = map.split_at(at);
            let log = format!("{kept}\n{}", lost.split_once('\n').unwrap().1);
            // With no address left, nothing shows that the line was an entry.
            if has_address(kept.rsplit('\n').next().unwrap()) && !is_right_or_refused(&log) {
                misread.push(log);
            }
        }
    }
    assert!(misread.is_empty(), "{}", misread.join("\n"));
}

#[test]
fn messages_around_a_map_are_not_taken_for_damaged_entries() {
    for map in dialects() {
        for message in [
            "Memory map:",
            "4 regions",
            "Total: 0x7fe0000 bytes",
            "Free memory: 100 MB",
            "kernel at 0x100000-0x200000",
            "$ exit",
        ] {
            let log = format!("{message}\n{map}{message}\n");
            assert_eq!(
                read(input(&log)).map(|map| map.entries.len()).ok(),
                Some(read(input(&map)).unwrap().entries.len()),
                "{log}"
            );
        }
    }
}

#[test]
fn a_drivers_ranges_are_not_a_nodes() {
    for line in [
        "[ 40.1] gpu 0000:00:01.0: framebuffers: bar 0: 0xc0000000 -> 0xcfffffff",
        "May 1 10:00:00 pc kernel: window 1: 0xc0000000 -> 0xd0000000",
        "[drm] 0: 0xc0000000 -> 0xd0000000",
        "0: 0xc0000000 -> 0xcfffffff",
    ] {
        assert!(error(line).starts_with("no memory map found"), "{line}");
    }
    let listed = "klogd: early_node_map[2] active PFN ranges\nklogd: 0: 0x00000000 -> 0x00000008\n\
                  klogd: 0: 0x00000100 -> 0x00000200\n";
    assert_eq!(usable(listed), USABLE);
}

#[test]
fn what_is_kept_of_a_log_is_bounded() {
    let srat = |page: usize| format!("SRAT: Node 0 PXM 0 [mem {page:#x}000-{page:#x}fff]\n");
    assert_eq!(usable(&(srat(1).repeat(2000) + MAP)), USABLE);
    assert!(error(&String::from_iter((0..2000).map(srat))).contains("more than 1024 ranges"));
}
