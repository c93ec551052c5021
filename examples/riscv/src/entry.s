# Every hart starts here, with its number in a0. The first has the device tree's address in a1.
.section .start, "ax"
.global _start
_start:
    li t0, {MAX_HARTS}
    bgeu a0, t0, park
    mv tp, a0
    addi t0, a0, 1
    slli t0, t0, {STACK_SHIFT}
    la sp, stacks
    add sp, sp, t0
    tail {start}
park:
    wfi
    j park

# Saves or restores the registers that a call may change. Nothing here uses floating point.
.macro scratch_registers op
    .set offset, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
        \op \register, offset(sp)
        .set offset, offset + 8
    .endr
.endm

.balign 4
.global trap_entry
trap_entry:
    addi sp, sp, -128
.if {BITS} == 64
    scratch_registers sd
    call {trap}
    scratch_registers ld
    addi sp, sp, 128
    sret
.else
    scratch_registers sw
    call {trap}
    scratch_registers lw
    addi sp, sp, 128
    mret
.endif

.section .bss
.balign 16
stacks:
    .space {MAX_HARTS} << {STACK_SHIFT}
.text
