//! The MADT, whose signature is `APIC`: a list of CPUs and interrupt controllers.

use arrayvec::ArrayVec;

use super::tables::Table;
use super::warning::{Warning, Warnings};

/// The most CPUs that are kept.
pub const MAX_CPUS: usize = 64;
const MAX_IO_APICS: usize = 32;
const ISA_IRQS: usize = 16;
const FIRST_ENTRY: usize = 44;

/// The address to which a CPU's interrupts are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ApicId(pub u32);

impl ApicId {
    /// Whether only an x2APIC can name it. An xAPIC has eight bits, and 0xff means every CPU.
    pub fn needs_x2apic(self) -> bool {
        self.0 >= 0xff
    }
}

/// What the boot CPU knows of itself.
#[derive(Clone, Copy, Debug)]
pub struct BootCpu {
    /// Its id.
    pub id: ApicId,
    /// Whether its APIC has the x2APIC mode.
    pub has_x2apic: bool,
}

/// Where a device's interrupt line ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The I/O APIC's physical address.
    pub io_apic: u64,
    /// Which of its inputs.
    pub pin: u32,
    /// Whether the device signals by lowering the line.
    pub is_active_low: bool,
    /// Whether the interrupt lasts as long as the signal does. Otherwise its edge triggers it once.
    pub is_level_triggered: bool,
}

/// The machine numbers all inputs of all I/O APICs in one sequence, of *global* interrupts.
#[derive(Debug)]
pub struct Interrupts {
    /// Each one's address, and the global number of its first input.
    io_apics: ArrayVec<(u64, u32), MAX_IO_APICS>,
    /// Each ISA interrupt's global number, and its flags: two bits of polarity, then two of trigger
    /// mode. Zero means what is usual for ISA, which is active high and edge-triggered.
    isa: [(u32, u8); ISA_IRQS],
}

impl Interrupts {
    /// The physical address of each I/O APIC.
    pub fn io_apics(&self) -> impl Iterator<Item = u64> {
        self.io_apics.iter().map(|&(address, _)| address)
    }

    /// Where the ISA interrupt numbered `irq` arrives, if anywhere.
    pub fn route(&self, irq: u8) -> Option<Route> {
        let (global, flags) = *self.isa.get(usize::from(irq))?;
        let candidates = self.io_apics.iter().filter(|(_, first)| *first <= global);
        let &(io_apic, first) = candidates.max_by_key(|(_, first)| first)?;
        let (is_active_low, is_level_triggered) = (flags & 3 == 3, flags >> 2 & 3 == 3);
        Some(Route { io_apic, pin: global - first, is_active_low, is_level_triggered })
    }
}

enum Entry {
    Cpu { id: ApicId, is_x2apic: bool },
    IoApic { address: u64, first: u32 },
    Override { irq: u8, global: u32, flags: u8 },
    Other,
}

/// `None` if the entry is too short for its type.
fn decode(entry: Table) -> Option<Entry> {
    let cpu = |id, flags: u32, is_x2apic| match flags & 1 {
        0 => Entry::Other, // An empty socket, or a CPU that is switched off.
        _ => Entry::Cpu { id: ApicId(id), is_x2apic },
    };
    Some(match entry.u8(0)? {
        0 => cpu(entry.u8(3)?.into(), entry.u32(4)?, false),
        9 => cpu(entry.u32(4)?, entry.u32(8)?, true),
        1 => Entry::IoApic { address: entry.u32(4)?.into(), first: entry.u32(8)? },
        2 => Entry::Override { irq: entry.u8(3)?, global: entry.u32(4)?, flags: entry.u8(8)? },
        _ => Entry::Other,
    })
}

pub fn read(
    madt: Table,
    boot_cpu: BootCpu,
    warnings: &mut Warnings,
) -> (ArrayVec<ApicId, MAX_CPUS>, Interrupts) {
    let isa = core::array::from_fn(|irq| (irq as u32, 0));
    let mut interrupts = Interrupts { io_apics: ArrayVec::new(), isa };
    let mut cpus = ArrayVec::from_iter([boot_cpu.id]);
    let (mut has_seen_boot_cpu, mut surplus) = (false, 0);
    for (offset, entry) in madt.entries(FIRST_ENTRY) {
        match entry.and_then(decode) {
            Some(Entry::Cpu { id, is_x2apic }) => {
                let may_be_wide = is_x2apic && boot_cpu.has_x2apic && id.0 != u32::MAX;
                if id == boot_cpu.id && !has_seen_boot_cpu {
                    has_seen_boot_cpu = true;
                } else if id.needs_x2apic() && !may_be_wide {
                    warnings.add(Warning::UnreachableCpu(id.0));
                } else if cpus.contains(&id) {
                    warnings.add(Warning::DuplicateCpu(id.0));
                } else if cpus.try_push(id).is_err() {
                    surplus += 1;
                }
            }
            Some(Entry::IoApic { address, first }) if address != 0 => {
                // Those beyond the first few serve no ISA device.
                let _ = interrupts.io_apics.try_push((address, first));
            }
            Some(Entry::Override { irq, global, flags }) if usize::from(irq) < ISA_IRQS => {
                interrupts.isa[usize::from(irq)] = (global, flags);
            }
            Some(_) => {}
            None => warnings.add(Warning::BadEntry(offset)),
        }
    }
    if surplus > 0 {
        warnings.add(Warning::TooManyCpus(surplus));
    }
    (cpus, interrupts)
}
