//! Checking in the machine code that a magazine hit has no atomic instruction, and leaves the
//! interrupt flag alone.
//!
//! An instruction count cannot show this: `lock cmpxchg` and `popfq` each count as one. The
//! benchmark kernel exports two functions with the cache's fast paths inlined. Neither may hold such
//! an instruction, and each must be able to return without a call, or the hit is somewhere else
//! and we have checked nothing.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::base::process::capture;
use crate::base::status;
use crate::setup::Toolchain;

const PROBES: [&str; 2] = ["quarry_probe_cache_alloc", "quarry_probe_cache_free"];

struct Instruction<'a> {
    address: u64,
    mnemonic: &'a str,
    operands: &'a str,
}

pub fn check(elf: &Path) -> Result<()> {
    // GNU's objdump and LLVM's share these options, but none for choosing a function.
    let all = capture(
        Toolchain::get()?.objdump().args(["-d", "--no-show-raw-insn", "-Mintel"]).arg(elf),
    )?;
    for probe in PROBES {
        let listing = all.split("\n\n").find(|function| function.contains(&format!("<{probe}>:")));
        let listing = listing.unwrap_or_default();
        let count = check_listing(listing).with_context(|| format!("{probe}:\n{listing}"))?;
        status("Checked", format_args!("{probe}: {count} instructions, none atomic or masking"));
    }
    Ok(())
}

/// Returns the number of instructions in the function.
fn check_listing(listing: &str) -> Result<usize> {
    let code: Vec<Instruction> = listing.lines().filter_map(parse).collect();
    ensure!(!code.is_empty(), "the kernel has no such function");
    // An exchange with memory locks the bus without saying so.
    let is_atomic =
        |i: &&Instruction| i.mnemonic == "lock" || i.mnemonic == "xchg" && i.operands.contains('[');
    if let Some(atomic) = code.iter().find(is_atomic) {
        bail!("the instruction at {:x} is atomic", atomic.address);
    }
    // The two disassemblers differ on whether `pushf` and `popf` end in `q`.
    let is_masking = |i: &&Instruction| {
        ["pushf", "popf", "cli", "sti"].contains(&i.mnemonic.trim_end_matches('q'))
    };
    if let Some(masking) = code.iter().find(is_masking) {
        bail!("the instruction at {:x} saves or changes the interrupt flag", masking.address);
    }
    ensure!(returns_without_calling(&code), "the fast path is not inlined here");
    Ok(code.len())
}

fn parse(line: &str) -> Option<Instruction<'_>> {
    let (address, text) = line.split_once(':')?;
    let (mnemonic, operands) =
        text.trim().split_once(char::is_whitespace).unwrap_or((text.trim(), ""));
    let address = u64::from_str_radix(address.trim(), 16).ok()?;
    Some(Instruction { address, mnemonic, operands: operands.trim() })
}

fn returns_without_calling(code: &[Instruction]) -> bool {
    let mut seen = vec![false; code.len()];
    let mut pending = vec![0];
    while let Some(index) = pending.pop() {
        if index >= code.len() || std::mem::replace(&mut seen[index], true) {
            continue;
        }
        let Instruction { mnemonic, operands, .. } = code[index];
        if mnemonic == "ret" {
            return true;
        }
        if mnemonic.starts_with('j') {
            let target = operands.split(' ').next().map(|word| word.trim_start_matches("0x"));
            let target = target.and_then(|digits| u64::from_str_radix(digits, 16).ok());
            pending.extend(code.iter().position(|other| Some(other.address) == target));
        }
        if !["jmp", "call", "ud2", "int3"].contains(&mnemonic) {
            pending.push(index + 1);
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_beside_an_outlined_miss_passes() {
        let listing = "0010 <f>:\n 10:\tjne\t0x17 <f+0x7>\n 12:\tcall\t0x99 <miss>\n 17:\tret\n";
        assert_eq!(check_listing(listing).unwrap(), 3);
    }

    #[test]
    fn atomics_masking_and_empty_checks_fail() {
        for (listing, complaint) in [
            (" 10:\tlock\n 11:\tinc\tdword ptr [rdi]\n 13:\tret\n", "atomic"),
            (" 10:\txchg\tbyte ptr [rdi], al\n 12:\tret\n", "atomic"),
            (" 10:\tpushfq\n 11:\tret\n", "interrupt flag"),
            (" 10:\tpopf\n 11:\tret\n", "interrupt flag"),
            (" 10:\tcli\n 11:\tret\n", "interrupt flag"),
            (" 10:\tsti\n 11:\tret\n", "interrupt flag"),
            (" 10:\tcall\t0x99 <g>\n 15:\tret\n", "not inlined"),
            (" 10:\tjmp\t0x99 <g>\n 15:\tret\n", "not inlined"),
            ("", "no such function"),
        ] {
            assert!(
                check_listing(listing).unwrap_err().to_string().contains(complaint),
                "{listing}"
            );
        }
    }
}
