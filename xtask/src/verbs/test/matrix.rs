//! The machine shapes of `test --matrix`.
//!
//! Firmware, CPUs, memory, profile and debugging make 128 combinations. These few give every
//! value of each under both firmwares, and both profiles with debugging on and off.

use anyhow::{Result, ensure};
use quarry_runner::verbs::test::Scope::{self, All, Named, OneBoot};
use quarry_runner::verbs::test::{Args, QemuSuite, Report};

use crate::guest::{Machine, Memory};
use crate::kernel::Build;
use crate::kernel::checkout::Profile::{self, Debug, Release};
use crate::kernel::checkout::Program;
use crate::setup::Firmware::{self, Bios, Uefi};

/// The command lines for debugging on and off.
const CHECKED: &str = "slab_debug=FZPU page_poison=1 arena_poison=1";
const PLAIN: &str = "";

/// The least in which a current OVMF and the bootloader start a release build.
const UEFI_LEAST: Memory = Memory::mib(64);

/// Firmware, CPUs, memory, profile, command line, and cases.
type Shape = (Firmware, u16, Memory, Profile, &'static str, Scope);

/// These follow the default shape: BIOS, 4 CPUs, 256 MiB, release, debugging off.
const SHAPES: [Shape; 10] = [
    (Bios, 1, Memory::mib(32), Release, CHECKED, All),
    (Uefi, 2, UEFI_LEAST, Release, PLAIN, All),
    (Bios, 2, Memory::gib(5), Debug, CHECKED, All),
    (Uefi, 4, Memory::gib(1024), Release, CHECKED, OneBoot),
    (Bios, 16, Memory::gib(1024), Release, PLAIN, All),
    (Uefi, 16, Memory::mib(256), Release, CHECKED, All),
    (Uefi, 1, Memory::gib(5), Debug, PLAIN, All),
    // RAM that ends inside and just above the PCI hole.
    (Bios, 2, Memory::gib(3), Release, PLAIN, Named("pci_hole")),
    (Uefi, 2, Memory::gib(4), Release, PLAIN, Named("pci_hole")),
    // The most of everything, with the largest stack frames.
    (Bios, 64, Memory::gib(1024), Debug, PLAIN, Named("cpus_start")),
];

/// Shapes with several nodes, and how many. The second has a node with no CPU, and one that lies
/// on both sides of the PCI hole.
const WITH_NODES: [(Shape, u16); 3] = [
    ((Bios, 4, Memory::mib(256), Release, PLAIN, All), 2),
    ((Uefi, 3, Memory::gib(5), Release, CHECKED, All), 4),
    ((Bios, 16, Memory::gib(1024), Debug, PLAIN, Named("nodes::")), 16),
];

/// Runs the cases of `base` on each shape.
pub fn run(base: &QemuSuite, args: &Args, report: &mut Report) -> Result<()> {
    let is_quarry = args.kernel.file().is_none();
    // Somebody else's kernel gets nodes only if it asks for them.
    let with_nodes = WITH_NODES.into_iter().filter(|_| is_quarry);
    for (shape, nodes) in SHAPES.into_iter().map(|shape| (shape, 1)).chain(with_nodes) {
        let ((firmware, cpus, memory, profile, cmdline, scope), mut suite) = (shape, base.clone());
        let machine = Machine { nodes, ..Machine::new(firmware, cpus, memory) };
        suite.machine = args.guest.apply(machine.with_cmdline(cmdline));
        // Somebody else's kernel comes ready built, and has other names for its cases.
        if is_quarry {
            let built =
                Build { profile }.resolve(&args.kernel, Program::QuarryTests, Some(firmware))?;
            suite.kernel.elf = built.elf;
            suite.is_debug = profile == Debug;
            suite.scope = scope;
        }
        let results = suite.run()?;
        ensure!(
            !args.selection.is_everything() || !results.cases.is_empty(),
            "no case matches {scope:?}"
        );
        report.add(results);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shapes_cover_what_they_claim() {
        let Machine { firmware, cpus, memory, .. } = Machine::default();
        let mut full = vec![(firmware, cpus, memory, Release, PLAIN, All)];
        full.extend(SHAPES.iter().filter(|shape| !matches!(shape.5, Named(_))));
        for (firmware, least) in [(Bios, Memory::mib(32)), (Uefi, UEFI_LEAST)] {
            let has = |test: &dyn Fn(&Shape) -> bool| {
                full.iter().any(|shape| shape.0 == firmware && test(shape))
            };
            for cpus in [1, 2, 4, 16] {
                assert!(has(&|shape| shape.1 == cpus), "{firmware}, {cpus} CPUs");
            }
            for memory in [least, Memory::mib(256), Memory::gib(5), Memory::gib(1024)] {
                assert!(has(&|shape| shape.2 == memory), "{firmware}, {memory}");
            }
            assert!(has(&|shape| shape.3 == Debug) && has(&|shape| shape.4 == CHECKED));
        }
        for pair in [(Debug, PLAIN), (Debug, CHECKED), (Release, PLAIN), (Release, CHECKED)] {
            assert!(full.iter().any(|shape| (shape.3, shape.4) == pair), "{pair:?}");
        }
    }
}
