//! Which lines of a kernel's source have code, and where that code is.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use addr2line::gimli::{self, AttributeValue, EndianSlice, LittleEndian, UnitRef};
use anyhow::Result;
use object::{Object, ObjectSection};

use super::code::Code;
use super::is_dependency;

/// For each source file, each line that has code, and whether any of that code ran.
pub type Lines = BTreeMap<PathBuf, BTreeMap<u64, bool>>;

type Unit<'a> = UnitRef<'a, EndianSlice<'a, LittleEndian>>;

/// Adds the lines of the kernel in `elf` to `lines`, except those of Rust's library and of
/// downloaded crates. `has_run` says whether any instruction in a range of addresses ran.
pub fn add(elf: &Path, has_run: impl Fn(Range<u64>) -> bool, lines: &mut Lines) -> Result<()> {
    let (bytes, code) = (fs::read(elf)?, Code::read(elf));
    let file = object::File::parse(&*bytes)?;
    let sections = gimli::DwarfSections::load(|id| {
        file.section_by_name(id.name()).map_or(Ok(Cow::default()), |it| it.uncompressed_data())
    })?;
    let dwarf = sections.borrow(|section| EndianSlice::new(section, LittleEndian));
    let mut headers = dwarf.units();
    // The file and the lines of each function that the linker dropped.
    let mut dropped = Vec::<(PathBuf, Vec<u64>)>::new();
    while let Some(header) = headers.next()? {
        let unit = dwarf.unit(header)?;
        let unit = unit.unit_ref(&dwarf);
        let Some(program) = unit.line_program.clone() else { continue };
        let files = own_files(unit, program.header())?;
        if files.iter().all(Option::is_none) {
            continue;
        }
        let mut found = vec![BTreeMap::new(); files.len()];
        let mut note = |file: u64, line: u64, addresses: Range<u64>| {
            if line != 0 && files.get(file as usize).is_some_and(Option::is_some) {
                let is_hit = found[file as usize].entry(line).or_insert(false);
                *is_hit = *is_hit || has_run(addresses);
            }
        };
        // The linker drops a function that nothing calls, and leaves its lines at address 0.
        let is_linked = |address: u64| address != 0 && code.at(address).is_some();

        let (mut rows, mut previous, mut is_live) = (program.rows(), None::<gimli::LineRow>, false);
        while let Some((_, row)) = rows.next_row()? {
            let line = |row: &gimli::LineRow| row.line().map_or(0, u64::from);
            let own_file = files.get(row.file_index() as usize).and_then(Option::as_ref);
            match previous {
                None => {
                    is_live = is_linked(row.address());
                    dropped.extend(
                        (!is_live).then(|| (own_file.cloned().unwrap_or_default(), Vec::new())),
                    );
                }
                Some(before) if is_live && before.address() < row.address() => {
                    note(before.file_index(), line(&before), before.address()..row.address());
                }
                Some(_) => {}
            }
            if let Some((file, numbers)) = dropped.last_mut().filter(|_| !is_live && line(row) != 0)
            {
                numbers.extend((own_file == Some(file)).then(|| line(row)));
            }
            previous = (!row.end_sequence()).then_some(*row);
        }

        // A call that was inlined has no instruction of its own. It ran if the callee's code did.
        let mut entries = unit.entries();
        while let Some(entry) = entries.next_dfs()? {
            let line = entry.attr_value(gimli::DW_AT_call_line).and_then(|it| it.udata_value());
            if let Some(AttributeValue::FileIndex(file)) = entry.attr_value(gimli::DW_AT_call_file)
                && entry.tag() == gimli::DW_TAG_inlined_subroutine
            {
                let mut ranges = unit.die_ranges(entry)?;
                while let Ok(Some(range)) = ranges.next() {
                    if is_linked(range.begin) {
                        note(file, line.unwrap_or(0), range.begin..range.end);
                    }
                }
            }
        }

        for (file, found) in files.into_iter().zip(found) {
            if let Some(file) = file.filter(|_| !found.is_empty()) {
                let known = lines.entry(file).or_default();
                found
                    .into_iter()
                    .for_each(|(line, is_hit)| *known.entry(line).or_default() |= is_hit);
            }
        }
    }

    // A function is also dropped if every call to it was inlined. Its lines are then known already.
    dropped.retain(|(file, numbers)| {
        let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) else { return false };
        lines.get(file).is_none_or(|known| known.range(first..=last.max(first)).next().is_none())
    });
    for (file, numbers) in dropped {
        lines.entry(file).or_default().extend(numbers.into_iter().map(|line| (line, false)));
    }
    Ok(())
}

/// The path of each file that a line table numbers, or `None` for a dependency's file.
fn own_files<'a>(
    unit: Unit<'a>,
    header: &gimli::LineProgramHeader<EndianSlice<'a, LittleEndian>>,
) -> Result<Vec<Option<PathBuf>>> {
    let path_of = |file: &gimli::FileEntry<_>| {
        let mut path =
            PathBuf::from_iter(unit.comp_dir.map(|it| it.to_string_lossy().into_owned()));
        for part in file.directory(header).into_iter().chain([file.path_name()]) {
            path.push(&*unit.attr_string(part)?.to_string_lossy());
        }
        // One file can be reached by several paths, as with `#[path = "../a.rs"]`.
        anyhow::Ok((!is_dependency(&path)).then(|| path.canonicalize().unwrap_or(path)))
    };
    let numbers = 0..=header.file_names().len() as u64;
    numbers.map(|number| header.file(number).map_or(Ok(None), path_of)).collect()
}
