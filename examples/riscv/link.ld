/* QEMU loads the ELF file and zeroes .bss. */
SECTIONS {
    . = LOAD_ADDRESS;
    .text : { *(.start) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .eh_frame : { *(.eh_frame) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    IMAGE_END = .;
}
