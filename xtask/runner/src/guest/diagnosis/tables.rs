//! DWARF's call frame information, which says where each function keeps its caller's registers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use addr2line::gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, EhFrame, EndianSlice, LittleEndian, Register,
    RegisterRule, UnwindContext, UnwindSection,
};
use object::{Object, ObjectSection, ReadCache};

use super::cpu::Isa;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// How to leave a function from one of its instructions.
#[derive(Clone)]
pub struct Rule {
    /// The caller's stack pointer is this register plus this offset.
    pub base: (usize, i64),
    /// Each register that has been saved, and its offset from the caller's stack pointer.
    pub saved: Vec<(usize, i64)>,
}

/// The contents and addresses of an ELF file's `.debug_frame` and `.eh_frame`.
#[derive(Default)]
pub struct Tables {
    sections: [(Vec<u8>, u64); 2],
    /// A deep recursion asks for one address thousands of times.
    known: RefCell<BTreeMap<u64, Option<Rule>>>,
    /// For each section, the offset in it of each function's entry, by the function's address.
    indexes: RefCell<[Option<BTreeMap<u64, usize>>; 2]>,
}

impl Tables {
    pub fn read(elf: &Path) -> Self {
        let read = || {
            let cache = ReadCache::new(File::open(elf).ok()?);
            let file = object::File::parse(&cache).ok()?;
            Some([".debug_frame", ".eh_frame"].map(|name| {
                let section = file.section_by_name(name);
                let read = |it: object::Section<_>| {
                    Some((it.uncompressed_data().ok()?.into(), it.address()))
                };
                section.and_then(read).unwrap_or_default()
            }))
        };
        Self { sections: read().unwrap_or_default(), ..Self::default() }
    }

    /// The rule at `address` in the ELF file.
    pub fn rule(&self, isa: Isa, address: u64) -> Option<Rule> {
        let find = || {
            let [(debug, _), (eh, eh_address)] = &self.sections;
            let (mut debug, mut eh) =
                (DebugFrame::new(debug, LittleEndian), EhFrame::new(eh, LittleEndian));
            debug.set_address_size(isa.word_bytes() as u8);
            eh.set_address_size(isa.word_bytes() as u8);
            let bases = BaseAddresses::default().set_eh_frame(*eh_address);
            let [debug_index, eh_index] = &mut *self.indexes.borrow_mut();
            find_rule(&debug, &bases, debug_index, address)
                .or_else(|| find_rule(&eh, &bases, eh_index, address))
        };
        self.known.borrow_mut().entry(address).or_insert_with(find).clone()
    }
}

fn find_rule<'a, S: UnwindSection<Bytes<'a>>>(
    section: &S,
    bases: &BaseAddresses,
    index: &mut Option<BTreeMap<u64, usize>>,
    address: u64,
) -> Option<Rule> {
    let index = index.get_or_insert_with(|| {
        let (mut entries, mut index) = (section.entries(bases), BTreeMap::new());
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(S::cie_from_offset)
            {
                index.insert(entry.initial_address(), entry.offset());
            }
        }
        // The entries of the functions that the linker dropped start here.
        index.remove(&0);
        index
    });
    let offset = *index.range(..=address).next_back()?.1;
    let entry = section.fde_from_offset(bases, offset.into(), S::cie_from_offset).ok()?;
    let mut context = UnwindContext::new();
    let row = entry.unwind_info_for_address(section, bases, &mut context, address).ok()?;
    let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
    let saved = row.registers().filter_map(|(Register(number), rule)| match rule {
        RegisterRule::Offset(offset) => Some((usize::from(*number), *offset)),
        _ => None,
    });
    Some(Rule { base: (register.0.into(), offset), saved: saved.collect() })
}
