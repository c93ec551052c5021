use super::*;
use crate::input::tests::input;

const HEADING: &str =
    "slabinfo - version: 2.1\n# name <active_objs> <num_objs> : tunables <limit>\n";
const ROW: &str = "inode(7:a.service) 30 52 600 26 4 : tunables 0 0 0 : slabdata 1 2 0";

fn read(text: &str) -> Result<Dump> {
    let mut reader = Reader::default();
    input(text).try_for_each(|line| reader.push(&line?))?;
    reader.finish()
}

/// A row for each letter of `names`, of `slabs` pages each.
fn sample(names: &str, slabs: u64) -> String {
    let objects = slabs * 64;
    let row =
        |name| format!("{name} 1 {objects} 64 64 1 : tunables 0 0 0 : slabdata 1 {slabs} 0\n");
    names.chars().map(row).collect()
}

/// The pages of the last sample, once every row is seen to be used or reported.
fn pages(text: &str) -> u64 {
    let Dump { rows, notes } = read(text).unwrap();
    assert_eq!(rows.len() + notes.skipped_lines(), text.matches("slabdata").count(), "{text}");
    rows.iter().map(|row| row.pages).sum()
}

#[test]
fn a_row_reads_alike_in_any_surroundings() {
    let expected =
        [Row { name: "inode(7:a.service)".into(), objects: 52, object_bytes: 600, pages: 8 }];
    for dump in [
        format!("{HEADING}{ROW}"),
        format!("$ sudo cat /proc/slabinfo\n> {ROW}\n\nSun Mar 1 10:00:00 2020\n$"),
        format!("Mar 1 10:00:00 host logger: {ROW} : globalstat 1 2 3 4 : cpustat 1 2 3 4"),
        format!("{HEADING}{}\n{HEADING}{ROW}", ROW.replace("52", "78")),
        format!("before.txt:{}\nafter.txt:{ROW}", ROW.replace("52", "78")),
        format!("-{}\n+{ROW}", ROW.replace("52", "78")),
        format!("{ROW} :\nglobalstat 90 80 70 6 1 : cpustat 1 2 3 4"),
        format!("66733 4100 45 0 0 0\n{ROW}\nMem: 7000 5000 2000 0 300\n"),
    ] {
        assert_eq!(read(&dump).unwrap().rows, expected, "{dump}");
    }
    // Cut or wrapped anywhere after its five numbers.
    for at in ROW.find(" : ").unwrap()..ROW.len() - 1 {
        for dump in [ROW[..at].to_owned(), format!("{}\n{}", &ROW[..at], &ROW[at..])] {
            let Dump { rows, notes } = read(&dump).unwrap();
            assert_eq!(rows, expected, "{dump}");
            assert!(notes.to_string().contains("cut short or wrapped"), "{dump}");
        }
    }
}

#[test]
fn headings_may_be_sorted_to_anywhere() {
    let dump = HEADING.to_owned() + &sample("abcde", 1);
    let lines: Vec<&str> = dump.lines().skip(2).collect();
    for (first, second) in (0..=5).flat_map(|first| (0..=6).map(move |second| (first, second))) {
        let mut lines = lines.clone();
        lines.insert(first, HEADING.lines().next().unwrap());
        lines.insert(second, HEADING.lines().last().unwrap());
        assert_eq!(pages(&lines.join("\n")), 5, "{lines:?}");
    }
}

#[test]
fn the_last_sample_stands_whatever_lies_between() {
    for between in ["", "\n", "10:00:05\n", HEADING] {
        for (earlier, later) in [("a", "a"), ("abcd", "abcd"), ("xbcd", "ybcd"), ("bcd", "abcd")] {
            let text = [sample(earlier, 100), sample(earlier, 10), sample(later, 1)].join(between);
            assert_eq!(pages(&text), later.len() as u64, "{text}");
        }
    }
    assert_eq!(pages(&format!("{HEADING}{}{HEADING}{}", sample("abc", 9), sample("xy", 1))), 2);
    assert_eq!(
        pages(
            &[("a", 9), ("b", 9), ("a", 1), ("b", 1)]
                .map(|(name, slabs)| sample(name, slabs))
                .join("$\n")
        ),
        2
    );
}

#[test]
fn excerpts_and_namesakes_lose_no_cache() {
    for between in ["", "You wrote:\n", HEADING] {
        let text = format!("{HEADING}{}{between}{}", sample("abcdef", 10), sample("c", 1));
        assert_eq!(pages(&text), 51, "{text}");
    }
    assert_eq!(pages(&sample("abcadef", 1)), 7);
}

#[test]
fn the_rows_reveal_the_size_of_a_page() {
    for kib in [4, 16, 64] {
        let per_slab = kib * 4 - 1;
        let text = format!(
            "few 1 1 2100 1 1 : tunables 0 0 0 : slabdata 1 1 0\n\
             many 1 {per_slab} 256 {per_slab} 1 : tunables 0 0 0 : slabdata 1 1 0"
        );
        assert_eq!(pages(&text), 2 * kib / 4);
        let notes = read(&text).unwrap().notes.to_string();
        assert_eq!(notes.contains(&format!("pages are {kib}.0 KiB")), kib > 4, "{notes}");
    }
}

#[test]
fn slabtop_gives_the_sizes_that_fit() {
    let dump = read(
        " Active / Total Slabs (% used) : 30 / 30 (100.0%)\n\
         OBJS ACTIVE  USE OBJ SIZE  SLABS OBJ/SLAB CACHE SIZE NAME\n\
         210  200  95%  0.19K  10   21   40K dentry <==\n\
         2560 2560 100% 0,02K  10  256   40K kmalloc-16\n\
         1700 1700 100% 0.02K  10  170   40K avtab_node\n\
         0 0 0% 0.50K 0 8 0K idle\n",
    )
    .unwrap();
    let rows = dump.rows.iter().map(|row| (row.objects, row.object_bytes, row.pages));
    assert_eq!(
        rows.collect::<Vec<_>>(),
        [(210, 192, 10), (2560, 16, 10), (1700, 24, 10), (0, 512, 0)]
    );
    assert!(dump.notes.to_string().contains("slabtop rounds"));
}

#[test]
fn a_damaged_dump_is_an_error() {
    let error = |dump: &str| read(dump).unwrap_err().to_string();
    for row in [ROW.replace("600", "6o0"), ROW.replace("600", "600000")] {
        assert!(error(&format!("{HEADING}{row}")).starts_with("line 3: cannot read this cache"));
    }
    for row in [&ROW[..29], ": slabdata 1 2 0"] {
        assert!(error(&format!("{HEADING}{row}")).contains("no caches\nSkipped line 3"), "{row}");
    }
    assert!(error("slabinfo - version: 1.1").contains("only version 2"));
}
