//! The kernel that `cargo xtask run` boots: its first task is the shell.

#![no_std]
#![no_main]

quarry_kernel::entry!(quarry_kernel::demo::shell::run);
