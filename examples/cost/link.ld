SECTIONS {
    . = 0x80000000;
    .text : { *(.start) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    STACK_BOTTOM = ALIGN(16);
    STACK_TOP = STACK_BOTTOM + 256K;
    /DISCARD/ : { *(.eh_frame) }
}

/* What a kernel does unless it has a `main` of its own. */
PROVIDE(main = measure_stack);
