//! Stacks, which come from vmalloc for the sake of the unmapped page below each.

use quarry_mm::vmem::VmBlock;
use quarry_mm::{AllocError, AllocFlags, PAGE_BYTES};

use super::Kernel;

pub struct Stack(VmBlock<'static, Kernel>);

impl Stack {
    pub fn new(bytes: usize, purpose: &'static str, flags: AllocFlags) -> Result<Self, AllocError> {
        super::vmem().alloc(bytes, purpose, flags).map(Self)
    }

    /// Just past the last byte: where a stack pointer starts.
    pub fn top(&self) -> *mut u8 {
        self.0.as_ptr().as_ptr().wrapping_add(self.0.bytes())
    }

    pub fn is_guard(&self, address: usize) -> bool {
        let bottom = self.0.as_ptr().addr().get();
        (bottom - PAGE_BYTES..bottom).contains(&address)
    }
}
