//! What the types of memory are called, by Linux, UEFI, boot loaders and people's own kernels.

use std::ops::Range;

use super::{Entry, Kind};

/// UEFI's types by number.
const EFI_TYPES: [&str; 16] = [
    "Reserved",
    "Loader Code",
    "Loader Data",
    "Boot Code",
    "Boot Data",
    "Runtime Code",
    "Runtime Data",
    "Conventional",
    "Unusable",
    "ACPI Reclaim",
    "ACPI Mem",
    "MMIO",
    "MMIO Port",
    "PAL Code",
    "Persistent",
    "Unaccepted",
];

/// An entry whose type is the first thing in `description`.
pub(super) fn entry(addresses: Range<u64>, description: &str) -> Entry {
    let text = description.trim_start_matches([' ', '[', ']', ')', ':', '=', ',', '|', '-']);
    let name = text.split(['|', ',', ']']).next().unwrap_or_default();
    let name = name.split_whitespace().collect::<Vec<_>>().join(" ");
    let name = name.strip_prefix('(').map_or(name.clone(), |inner| inner.replacen(')', "", 1));
    Entry { addresses, kind: kind(&name), name }
}

fn kind(name: &str) -> Kind {
    // After Linux's own two words may come a reader's remark. The others are common words, and
    // count only alone. What UEFI's loader and boot services used is free once a kernel runs.
    let usable = regex!(
        r"^(usable|system ram)\b|^(efi ?)?",
        "(usable|available|avail|free|ram|memory|low ?mem(ory)?|conventional|conv mem",
        "|(loader|ldr|bs|boot( ?services?)?) ?(code|data))",
        r"( ?(ram|memory))? *($|[^\w ])",
    );
    let reserved = regex!(
        "^(efi ?)?((device |soft )?reserved|acpi|nvs|unusable|unavailable|bad|faulty|defective",
        "|persist|protected|unaccepted|runtime|rt |mmio|mem(ory)? ?(map|port)|io ports|pal ?code",
        r"|rom\b|ram holding|kernel|bootloader|framebuffer|system ram \(boot alias)",
    );
    let words = regex!(r"^(type[ =:]*)?(\d+ \(?)?").replace(name, "").replace(['_', '-'], " ");
    match number(name) {
        _ if reserved.is_match(&words) => Kind::Reserved,
        _ if usable.is_match(&words) => Kind::Usable,
        // As in e820 and Multiboot.
        Some(1) => Kind::Usable,
        Some(_) => Kind::Reserved,
        None => Kind::Unknown,
    }
}

/// The type's number, if that is all there is of it.
pub(super) fn number(name: &str) -> Option<usize> {
    let found = regex!(r"^(?:type[ =:]*)?(0x)?([0-9a-f]+)(?: *attr.*)?$").captures(name)?;
    usize::from_str_radix(&found[2], if found.get(1).is_some() { 16 } else { 10 }).ok()
}

/// Reads a type that is only a number as one of UEFI's.
pub(super) fn name_efi_number(entry: &mut Entry) {
    match number(&entry.name).map(|number| EFI_TYPES.get(number)) {
        Some(Some(&name)) => (entry.name, entry.kind) = (name.into(), kind(name)),
        Some(None) => entry.kind = Kind::Unknown,
        None => {}
    }
}

/// Whether `name` is what a cut or wrapped line leaves of the words for usable memory.
pub(super) fn is_cut_short(name: &str) -> bool {
    const WORDS: [&str; 10] = [
        "usable",
        "systemram",
        "available",
        "availableram",
        "free",
        "conventionalmemory",
        "loadercode",
        "loaderdata",
        "bootservicescode",
        "bootservicesdata",
    ];
    let letters = name.to_lowercase().replace([' ', '_', '-', '(', '['], "");
    kind(name) == Kind::Unknown && WORDS.iter().any(|whole| whole.starts_with(&letters))
}
