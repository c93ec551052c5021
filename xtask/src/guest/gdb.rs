//! Getting ready for a debugger.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{self, Path};

use anyhow::Result;

/// The port that QEMU and gdb habitually meet on.
const USUAL_PORT: u16 = 1234;

/// Returns the address for QEMU to listen on, and a command that attaches gdb to it with
/// symbols and runs to the kernel's entry point.
pub fn prepare(elf: &Path, offset: u64) -> Result<(SocketAddr, String)> {
    let listen = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let address = listen(USUAL_PORT).or_else(|_| listen(0))?.local_addr()?;

    let elf = path::absolute(elf)?.display().to_string();
    let elf = elf.replace('\\', "\\\\").replace('"', "\\\"");
    let steps = [
        format!("symbol-file -o {offset:#x} \"{elf}\""),
        format!("target remote {address}"),
        // A hardware breakpoint, because the kernel is not in memory yet.
        "thbreak _start".to_owned(),
        "continue".to_owned(),
    ];
    let steps = steps.map(|step| format!(" -ex '{}'", step.replace('\'', "'\\''")));
    Ok((address, format!("gdb -q{}", steps.concat())))
}
