//! Each CPU's descriptor table, and the stacks it switches to when its own cannot be trusted.

use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, DS, ES, SS, Segment};
use x86_64::instructions::tables::load_tss;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::tss::TaskStateSegment;

use super::cpu;

/// Indices in the interrupt stack table.
pub const DOUBLE_FAULT_STACK: u16 = 0;
pub const NMI_STACK: u16 = 1;
/// Room to format a report in an unoptimised build.
pub const EMERGENCY_STACK_BYTES: usize = 16 * 1024;

/// The tops of one CPU's emergency stacks, by index.
pub type EmergencyStacks = [usize; 2];

static SEGMENTS: [Once<TaskStateSegment>; cpu::MAX] = [const { Once::new() }; cpu::MAX];
static TABLES: [Once<GlobalDescriptorTable>; cpu::MAX] = [const { Once::new() }; cpu::MAX];

/// The boot CPU's stacks are static, so that a fault is reported before there is an allocator.
pub fn boot_cpu_stacks() -> EmergencyStacks {
    static mut STACKS: [[u8; EMERGENCY_STACK_BYTES]; 2] = [[0; EMERGENCY_STACK_BYTES]; 2];
    [1, 2].map(|count| (&raw mut STACKS).addr() + count * EMERGENCY_STACK_BYTES)
}

/// Builds and loads this CPU's table.
///
/// # Safety
/// Call it once per CPU, with stacks that are that CPU's alone for ever.
pub unsafe fn load(stacks: EmergencyStacks) {
    let index = cpu::id().index();
    let segment = SEGMENTS[index].call_once(|| {
        let mut segment = TaskStateSegment::new();
        for (slot, top) in stacks.into_iter().enumerate() {
            segment.interrupt_stack_table[slot] = VirtAddr::new(top as u64);
        }
        segment
    });
    let mut table = GlobalDescriptorTable::new();
    let code = table.append(Descriptor::kernel_code_segment());
    let data = table.append(Descriptor::kernel_data_segment());
    let task_state = table.append(Descriptor::tss_segment(segment));
    TABLES[index].call_once(|| table).load();
    // SAFETY: the selectors index the table just loaded. SS has to change too: `iretq` reloads
    // it, and the loader's selector means something else in this table.
    unsafe {
        CS::set_reg(code);
        SS::set_reg(data);
        DS::set_reg(data);
        ES::set_reg(data);
        load_tss(task_state);
    }
}
