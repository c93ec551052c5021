#![doc = include_str!("../README.md")]

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

/// The files of the cargo project that builds the loader. They are kept under other names, because
/// cargo leaves a folder that has a `Cargo.toml` out of a package.
pub const LOADER_PROJECT: [(&str, &str); 6] = [
    ("Cargo.toml", include_str!("../loader/manifest.toml")),
    ("Cargo.lock", include_str!("../loader/lock.toml")),
    ("font/Cargo.toml", include_str!("../loader/font/manifest.toml")),
    ("font/lib.rs", include_str!("../loader/font/lib.rs")),
    ("real-mode.json", include_str!("../loader/real-mode.json")),
    ("protected-mode.json", include_str!("../loader/protected-mode.json")),
];

const SECTOR_BYTES: u64 = 512;
const MIB: u64 = 1 << 20;

/// The BIOS loader reads this much for every cluster, however small. With the usual 1 KiB, it would read
/// a kernel sixteen times over.
const CLUSTER_BYTES: u32 = 16 * 1024;

/// The BIOS loader cannot read FAT32, which such clusters need from 1 GiB.
const MAX_BIOS_MIB: u64 = 1000;

/// It reads the kernel to this address, and the ramdisk after that.
const BIOS_KERNEL_ADDRESS: u64 = 16 * MIB;

/// Room for the firmware's tables at the top of memory, and for the loader's first page tables.
const BIOS_TABLES_BYTES: u64 = MIB;

/// It takes any volume over 32 MiB for FAT32 unless this field is zero. In FAT12 and FAT16, zeros
/// there say only that the volume has no label.
const FAT32_SIZE_OFFSET: u64 = 36;

/// Where the partition table lies in the first sector.
const TABLE_OFFSET: u64 = 446;

/// Partition types. The first is the loader's own invention.
const STAGE_2: u8 = 0x20;
const RAW_DATA: u8 = 0xda;
const FAT: u8 = 0x0c;
const EFI_SYSTEM: u8 = 0xef;

/// How much the loader says on the serial port and the screen.
#[derive(Clone, Copy)]
pub enum Log {
    /// Only warnings and panics. Its commentary is slow under emulation.
    Quiet,
    Verbose,
}

/// What goes on a disk beside the loader.
pub struct Contents<'a> {
    pub kernel: &'a Path,
    pub ramdisk: Option<&'a Path>,
    pub log: Log,
}

impl Contents<'_> {
    /// The size of the kernel and the ramdisk together.
    pub fn bytes(&self) -> io::Result<u64> {
        self.ramdisk.into_iter().chain([self.kernel]).map(|file| Ok(file.metadata()?.len())).sum()
    }

    /// The memory that the BIOS loader needs just to read the files. With less, it hangs in silence.
    /// It is an error if no amount would do.
    pub fn bios_memory_bytes(&self) -> io::Result<u64> {
        let bytes = self.bytes()?;
        if bytes > MAX_BIOS_MIB * MIB {
            return Err(io::Error::other(format!(
                "the BIOS loader can read {MAX_BIOS_MIB} MiB of kernel and ramdisk; try --firmware uefi"
            )));
        }
        Ok(BIOS_KERNEL_ADDRESS + bytes + BIOS_TABLES_BYTES)
    }

    /// Writes a disk for BIOS, given the loader's four stages as flat binaries.
    pub fn write_bios(&self, stages: [&Path; 4], image: &Path) -> io::Result<()> {
        self.bios_memory_bytes()?;
        let mut files =
            self.file_system(&[("boot-stage-3", stages[2]), ("boot-stage-4", stages[3])])?;
        files.seek(SeekFrom::Start(FAT32_SIZE_OFFSET))?;
        files.write_all(&[0; 4])?;
        write_disk(&fs::read(stages[0])?, [(STAGE_2, File::open(stages[1])?), (FAT, files)], image)
    }

    /// Writes a disk for UEFI, given the loader as an EFI application.
    pub fn write_uefi(&self, loader: &Path, image: &Path) -> io::Result<()> {
        write_disk(
            &[],
            [(EFI_SYSTEM, self.file_system(&[("efi/boot/bootx64.efi", loader)])?)],
            image,
        )
    }

    /// Writes a disk for BIOS, given GRUB's `boot.img` and a `core.img`. The second partition has the
    /// files `kernel-x86_64` and `ramdisk`, and the core's own configuration must load those.
    pub fn write_grub(&self, boot_sector: &Path, core: &Path, image: &Path) -> io::Result<()> {
        let partitions = [(RAW_DATA, File::open(core)?), (FAT, self.file_system(&[])?)];
        write_disk(&fs::read(boot_sector)?, partitions, image)
    }

    fn file_system(&self, loader: &[(&str, &Path)]) -> io::Result<File> {
        let mut files = [loader, &[("kernel-x86_64", self.kernel)]].concat();
        files.extend(self.ramdisk.map(|ramdisk| ("ramdisk", ramdisk)));
        let sizes = files.iter().map(|(_, file)| Ok(file.metadata()?.len()));
        let bytes = sizes.sum::<io::Result<u64>>()?;

        let volume = tempfile::tempfile()?;
        // The rest is for FAT's own tables.
        volume.set_len((bytes + bytes / 64 + MIB).next_multiple_of(MIB))?;
        let options = fatfs::FormatVolumeOptions::new().bytes_per_cluster(CLUSTER_BYTES);
        fatfs::format_volume(&volume, options)?;
        let fat = fatfs::FileSystem::new(&volume, fatfs::FsOptions::new())?;
        for (name, source) in files {
            for (end, _) in name.match_indices('/') {
                fat.root_dir().create_dir(&name[..end])?;
            }
            io::copy(&mut File::open(source)?, &mut fat.root_dir().create_file(name)?)?;
        }
        let level = match self.log {
            Log::Quiet => "Warn",
            Log::Verbose => "Info",
        };
        write!(fat.root_dir().create_file("boot.json")?, r#"{{"log_level":"{level}"}}"#)?;
        fat.unmount()?;
        Ok(volume)
    }
}

/// Writes `boot_code`, with a partition table in it, and then each partition.
fn write_disk<const N: usize>(
    boot_code: &[u8],
    partitions: [(u8, File); N],
    image: &Path,
) -> io::Result<()> {
    const BOOTABLE: u8 = 0x80;
    let mut disk = File::create(image)?;
    disk.write_all(boot_code)?;
    let mut table = Vec::new();
    let mut start = 1;
    for (kind, mut contents) in partitions {
        contents.rewind()?;
        disk.seek(SeekFrom::Start(start * SECTOR_BYTES))?;
        let sectors = io::copy(&mut contents, &mut disk)?.div_ceil(SECTOR_BYTES);
        // The zeros are cylinder, head and sector numbers, which nothing reads any more.
        table.extend([BOOTABLE, 0, 0, 0, kind, 0, 0, 0]);
        for number in [start, sectors] {
            table.extend(u32::try_from(number).map_err(io::Error::other)?.to_le_bytes());
        }
        start += sectors;
    }
    table.resize(64, 0);
    table.extend([0x55, 0xaa]);
    disk.seek(SeekFrom::Start(TABLE_OFFSET))?;
    disk.write_all(&table)
}
