//! The calls of `call_sites`, on talc.

#![no_std]
#![no_main]

use talc::{DefaultBinning, TalcCell, cell::TalcSyncCell, source::Claim};

static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];

#[global_allocator]
// SAFETY: there is one CPU, no interrupt handler allocates, and nothing else uses the array.
static HEAP: TalcSyncCell<Claim, DefaultBinning> =
    unsafe { TalcSyncCell::new(TalcCell::new(Claim::array(&raw mut MEMORY))) };

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    cost::call_sites::run()
}
