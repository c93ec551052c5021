//! quarry-mm's tests, through its public API on a simulated machine.
//!
//! Each layer has a random test against a simple model, and then a test for each thing it promises.
//! Nearly all of them go through [`support::run`], which ends with an audit and fails unless the
//! free lists are as they were at the start. `QUARRY_SEED=N` changes the random ones' seed.

#![allow(clippy::incompatible_msrv, reason = "only the library supports the oldest Rust")]

mod adapters;
mod added;
mod arena;
mod bad_frees;
mod boot;
mod cache;
mod cannot_wait;
mod compact;
mod compile_fail;
mod constructed;
mod contiguous;
mod corruption;
mod debug;
mod debug_blocks;
mod deferred;
mod destroy;
mod failure;
mod formats;
mod growth;
mod guard;
mod heap;
mod interrupts;
mod machines;
mod magazine;
mod medium;
mod memmap;
mod mobility;
mod moving;
mod nodes;
mod object_frees;
mod page;
mod page_model;
mod races;
mod ranges;
mod reclaim;
mod reentry;
mod relatives;
mod resizing;
mod shared;
mod shrinkers;
mod single_cpu;
mod slab;
mod split;
mod stress;
mod support;
mod trace;
mod unwinding;
mod vmalloc;
