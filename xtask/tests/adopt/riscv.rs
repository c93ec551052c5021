//! `examples/riscv`, in each of its builds. The kernel itself judges its stress and its audit.

use crate::checkout;
use crate::common::{succeeds, xtask};

#[test]
fn riscv_passes_on_four_harts_with_paging() {
    let banner = "4 harts, 64 bits, direct map at 0xffffffc000000000";
    passes("riscv64gc", "debug", "", &["256M", "5G"], banner);
}

#[test]
fn riscv_passes_identity_mapped_under_lto() {
    let banner = "4 harts, 64 bits, direct map at 0x0";
    passes("riscv64gc", "release", "--release --features identity", &["256M"], banner);
}

#[test]
fn riscv_passes_as_32_bit() {
    // 2 GiB reaches the very end of the address space.
    passes("riscv32imac", "debug", "", &["256M", "2G"], "4 harts, 32 bits, direct map at 0x0");
}

fn passes(cpu: &str, folder: &str, options: &str, memories: &[&str], banner: &str) {
    let target = format!("{cpu}-unknown-none-elf");
    let mut build = xtask(&format!("cargo build --locked --target {target} {options}"));
    succeeds(build.current_dir(checkout().join("examples/riscv")).env_remove("CARGO_TARGET_DIR"));
    let elf = checkout().join(format!("target/kernel/{target}/{folder}/riscv"));
    for memory in memories {
        let mut run = xtask(&format!("run --cpus 4 --memory {memory} --timeout 300 --kernel"));
        succeeds(run.arg(&elf)).has(&[banner, "frames added meanwhile", "the audit passed"]);
    }
}
