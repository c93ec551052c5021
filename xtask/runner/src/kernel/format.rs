//! Telling from a file's contents how to boot it, or why it cannot be booted.
//!
//! A loader that is given the wrong thing usually hangs in silence, so we look first.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{LittleEndian, Object, ObjectSection};

use super::Boot;
use crate::setup::{Arch, Firmware};

const ELF_MAGIC: &[u8] = b"\x7fELF";

/// An ELF header's numbers for the kinds of CPU.
const I386: u16 = 3;
const X86_64: u16 = 62;
const AARCH64: u16 = 183;
const RISCV: u16 = 243;

/// Where QEMU's RISC-V machine puts its firmware. A kernel that starts here wants none.
const RISCV_FIRMWARE: std::ops::Range<u64> = 0x8000_0000..0x8020_0000;

/// The size of the settings that `bootloader_api` puts in a kernel, in the form that our loader
/// reads. They start with a UUID and the version.
pub(super) const CONFIG_BYTES: usize = 133;
pub(super) const CONFIG_SECTION: &str = ".bootloader-config";

/// A Multiboot header starts with this word, in the first 8 KiB of the file.
const MULTIBOOT_MAGIC: u32 = 0x1bad_b002;
/// The flag by which that header says that it has the addresses to load at.
const MULTIBOOT_HAS_ADDRESSES: u32 = 1 << 16;
/// The type of the ELF note that gives the entry point of Xen's PVH protocol.
const PVH_ENTRY_NOTE: u32 = 18;

/// Refuses anything but an ELF file.
pub fn check_elf(path: &Path) -> Result<()> {
    let is_elf = head(path, 4)? == ELF_MAGIC;
    ensure!(is_elf, "{} is not an ELF file; a disk or ISO image goes with --image", path.display());
    Ok(())
}

/// `None` for an x86_64 kernel that does not say how it is loaded.
pub fn inspect_elf(path: &Path) -> Result<Option<Boot>> {
    let name = path.display();
    let bytes = fs::read(path).with_context(|| format!("cannot read {name}"))?;
    let header: &[u8; 32] = bytes.first_chunk().with_context(|| format!("{name} is cut short"))?;
    let is_64_bit = header[4] == 2;
    let entry = header[24..if is_64_bit { 32 } else { 28 }].iter().rev();
    let entry = entry.fold(0, |high, &byte| high << 8 | u64::from(byte));
    let arch = match u16::from_le_bytes([header[18], header[19]]) {
        RISCV if is_64_bit => Arch::Riscv64,
        RISCV => Arch::Riscv32,
        AARCH64 => Arch::Aarch64,
        // QEMU knows Multiboot, and says so if this is anything else.
        I386 => Arch::X86_64,
        X86_64 => {
            let elf = ElfFile64::<LittleEndian>::parse(&*bytes)
                .with_context(|| format!("{name} is damaged"))?;
            if let Some(config) = elf.section_by_name(CONFIG_SECTION) {
                check_api(config.data()?).with_context(|| format!("{name} cannot be booted"))?;
                return Ok(Some(Boot::Loader));
            }
            match multiboot_flags(&bytes) {
                Some(flags) => ensure!(
                    flags & MULTIBOOT_HAS_ADDRESSES != 0,
                    "{name} is a 64-bit Multiboot kernel, which QEMU loads only if its header has \
                     the address fields (flag 16).\nAdd those, or convert it with \
                     `objcopy -O elf32-i386`, or pass an ISO with GRUB as --image"
                ),
                None if has_pvh_entry(&elf) => {}
                None => return Ok(None),
            }
            Arch::X86_64
        }
        other => bail!("{name} is for ELF machine {other}, which is not x86, RISC-V or aarch64"),
    };
    let is_riscv = matches!(arch, Arch::Riscv64 | Arch::Riscv32);
    Ok(Some(Boot::Direct { arch, replaces_firmware: is_riscv && RISCV_FIRMWARE.contains(&entry) }))
}

pub fn is_multiboot(path: &Path) -> Result<bool> {
    Ok(multiboot_flags(&head(path, 8192)?).is_some())
}

/// The flags of the file's Multiboot header, if it has one.
fn multiboot_flags(file: &[u8]) -> Option<u32> {
    let words =
        Vec::from_iter(file.as_chunks().0.iter().take(2048).copied().map(u32::from_le_bytes));
    words.array_windows().find_map(|&[magic, flags, checksum]| {
        let sum = magic.wrapping_add(flags).wrapping_add(checksum);
        (magic == MULTIBOOT_MAGIC && sum == 0).then_some(flags)
    })
}

fn has_pvh_entry(elf: &ElfFile64<LittleEndian>) -> bool {
    let segments = elf.elf_program_headers().iter();
    let notes = segments.filter_map(|segment| segment.notes(LittleEndian, elf.data()).ok()?);
    notes
        .flat_map(|notes| notes.map_while(Result::ok))
        .any(|note| note.name() == b"Xen" && note.n_type(LittleEndian).0 == PVH_ENTRY_NOTE)
}

fn check_api(config: &[u8]) -> Result<()> {
    let number =
        |at: usize| config.get(at..at + 2).map_or(0, |pair| u16::from_le_bytes([pair[0], pair[1]]));
    let [major, minor, patch] = [16, 18, 20].map(number);
    ensure!(
        (major, minor, config.len()) == (0, 11, CONFIG_BYTES),
        "it uses bootloader_api {major}.{minor}.{patch}, and the loader here takes 0.11.11 to 0.11.17.\n\
         Depend on `bootloader_api = \"=0.11.15\"`, or make a disk with your own version of \
         `bootloader` and pass that with --image"
    );
    Ok(())
}

/// A file that the firmware can boot.
#[derive(Clone)]
pub struct Image {
    pub file: PathBuf,
    pub medium: Medium,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    RawDisk,
    Qcow2Disk,
    Cd,
}

impl Image {
    pub fn inspect(file: &Path, firmware: Firmware) -> Result<Self> {
        let medium = medium(&head(file, 0x9000)?, firmware);
        let medium = medium.with_context(|| format!("{} cannot be booted", file.display()))?;
        Ok(Self { file: std::path::absolute(file)?, medium })
    }
}

fn medium(head: &[u8], firmware: Firmware) -> Result<Medium> {
    let has = |at: usize, mark: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(mark));
    ensure!(!has(0, ELF_MAGIC), "it is an ELF file, which goes with --kernel");
    if has(0, b"QFI\xfb") {
        return Ok(Medium::Qcow2Disk);
    } else if has(0x8001, b"CD001") {
        ensure!(
            has(0x8807, b"EL TORITO") || firmware == Firmware::Uefi,
            "it is an ISO with no boot record"
        );
        return Ok(Medium::Cd);
    }
    ensure!(
        has(510, &[0x55, 0xaa]),
        "it is not a raw disk with a boot sector, a qcow2 disk or an ISO"
    );
    ensure!(
        firmware == Firmware::Uefi || !has(0, &[0; 64]),
        "it has no code for a BIOS; pass --firmware uefi"
    );
    Ok(Medium::RawDisk)
}

fn head(path: &Path, bytes: u64) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    File::open(path)
        .and_then(|file| file.take(bytes).read_to_end(&mut head))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(head)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_api_that_the_loader_cannot_read_is_refused_with_the_remedy() {
        let check = |minor, patch, bytes| {
            let mut config = vec![0; bytes];
            (config[18], config[20]) = (minor, patch);
            check_api(&config).map_err(|error| error.to_string())
        };
        assert_eq!([check(11, 11, 133), check(11, 17, 133)], [Ok(()), Ok(())]);
        assert!(check(11, 10, 124).unwrap_err().contains("bootloader_api 0.11.10"));
        assert!(check(12, 0, 133).unwrap_err().contains("=0.11.15"));
        assert!(check_api(&[]).is_err());
    }

    #[test]
    fn an_image_is_known_by_its_contents() {
        let with = |marks: &[(usize, &[u8])], firmware| {
            let mut head = vec![0; 0x9000];
            marks.iter().for_each(|(at, mark)| head[*at..][..mark.len()].copy_from_slice(mark));
            medium(&head, firmware).map_err(|error| error.to_string())
        };
        let (signed, iso) = ((510, &[0x55, 0xaa][..]), (0x8001, &b"CD001"[..]));
        assert_eq!(with(&[signed, (0, b"\xfa")], Firmware::Bios), Ok(Medium::RawDisk));
        assert_eq!(with(&[signed], Firmware::Uefi), Ok(Medium::RawDisk));
        assert_eq!(with(&[signed, iso, (0x8807, b"EL TORITO")], Firmware::Bios), Ok(Medium::Cd));
        assert!(with(&[signed], Firmware::Bios).unwrap_err().contains("--firmware uefi"));
        assert!(with(&[iso], Firmware::Bios).unwrap_err().contains("no boot record"));
        assert!(with(&[(0, ELF_MAGIC)], Firmware::Bios).unwrap_err().contains("--kernel"));
        assert!(medium(&[], Firmware::Bios).is_err());
    }
}
