//! The page of `cargo xtask view`. It is a library of its own, because xtask, which boots the guest,
//! should not have to compile the rest of the lab.
//!
//! The guest runs each command under its `dump` command, and `dump` reads what that prints: the
//! allocators' state, their events, and their state again. `replay` works out what each event
//! changed in the `state`, helped by `objects`, `arena` and `spaces`, and `page` wraps the result
//! in HTML.

mod arena;
mod dump;
mod objects;
mod page;
mod replay;
mod spaces;
mod state;

pub use dump::{Dump, Reader};
pub use page::{Command, Outcome, render};
