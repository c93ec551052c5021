//! Getting ready for a debugger.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path;

use anyhow::Result;

use crate::kernel::{Boot, Kernel};
use crate::setup::Arch;

/// The port that QEMU and gdb habitually meet on.
const USUAL_PORT: u16 = 1234;

/// Returns the address for QEMU to listen on, and a command that attaches gdb to it with
/// symbols, for a kernel that is loaded `offset` bytes from where it was linked.
pub fn prepare(kernel: &Kernel, offset: u64) -> Result<(SocketAddr, String)> {
    let listen = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let address = listen(USUAL_PORT).or_else(|_| listen(0))?.local_addr()?;

    let mut steps = vec![format!("target remote {address}")];
    if let Some(elf) = &kernel.elf {
        let elf = path::absolute(elf)?.display().to_string();
        let elf = elf.replace('\\', "\\\\").replace('"', "\\\"");
        steps.insert(0, format!("symbol-file -o {offset:#x} \"{elf}\""));
        // A hardware breakpoint, because the kernel is not in memory yet.
        steps.extend(["thbreak _start", "continue"].map(str::to_owned));
    }
    let gdb = match kernel.boot {
        Boot::Direct { arch, .. } if arch != Arch::X86_64 => "gdb-multiarch",
        _ => "gdb",
    };
    let steps = steps.iter().map(|step| format!(" -ex '{}'", step.replace('\'', "'\\''")));
    Ok((address, format!("{gdb} -q{}", String::from_iter(steps))))
}
