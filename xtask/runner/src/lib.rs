//! Sets up, boots, tests and diagnoses any kernel in QEMU.
//!
//! Each folder is a layer, and imports only from those below it:
//!
//! | layer | job |
//! |---|---|
//! | [`verbs`] | the commands |
//! | [`guest`] | starts QEMU and listens to it |
//! | [`kernel`] | inspects a kernel's file, and puts it on a disk |
//! | [`setup`] | finds, fetches and builds the tools |
//! | [`base`] | progress messages, child processes, files and text |

// The printing macros panic when a pipe is closed.
#![warn(clippy::print_stdout, clippy::print_stderr)]

pub mod base;
pub mod guest;
pub mod kernel;
pub mod setup;
pub mod verbs;
