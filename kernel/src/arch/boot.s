// From the firmware to Rust: `boot_entry` on the first CPU, `trampoline` on the others.

.set BASE, {kernel_base}
.set TABLE, 0x3                     // present, writable
.set HUGE_PAGE, 0xe3                // the same, accessed, dirty, 2 MiB
.set NO_EXECUTE, 1 << 63

// Tells QEMU to enter in 32-bit mode, with the start block's address in ebx.
.section .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18
    .asciz "Xen"
    .quad boot_entry - BASE

// Turns on paging and SSE, which the compiler's code needs from its first instruction.
.macro enable_long_mode
    mov $0x620, %eax                // CR4: PAE, OSFXSR, OSXMMEXCPT
    mov %eax, %cr4
    mov $(boot_page_table - BASE), %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx           // EFER: system calls, long mode, no-execute
    xor %edx, %edx
    mov $0x901, %eax
    wrmsr
    mov $0x80010033, %eax           // CR0: paging, write protection, native FPU errors, protection
    mov %eax, %cr0
.endm

.section .text.boot, "ax"
.global boot_entry, trampoline, trampoline_end, boot_page_table
.code32
boot_entry:
    cld
    lgdt gdt_pointer - BASE
    enable_long_mode
    ljmp $8, $(first_cpu - BASE)

// Runs from a copy in low memory, so it refers to its own bytes by their offset.
.code16
trampoline:
    lgdtl %cs:gdt_pointer - trampoline
    enable_long_mode
    ljmpl $8, $(other_cpu - BASE)
gdt_pointer:
    .word 15
    .long boot_gdt - BASE
trampoline_end:

.code64
first_cpu:
    mov %ebx, %edi
    movabs $boot_stack_top, %rsp
    movabs ${main}, %rax
    jmp 1f
other_cpu:
    mov $1, %edi
    movabs ${next_index}, %rax
    lock xadd %edi, (%rax)
    movabs ${stacks}, %rax
    mov (%rax, %rdi, 8), %rsp
    movabs ${secondary_main}, %rax
1:  xor %ecx, %ecx
    mov %ecx, %ss
    mov %ecx, %ds
    mov %ecx, %es
    mov %ecx, %fs
    mov %ecx, %gs
    call *%rax

// The first 4 GiB appear at 0, for the code above, and in the direct map; the first 1 GiB at BASE.
.section .data.boot, "aw"
.balign 4096
boot_page_table:
    .quad low_memory - BASE + TABLE
    .fill 255, 8, 0
    .quad low_memory - BASE + TABLE + NO_EXECUTE
    .fill 254, 8, 0
    .quad high_memory - BASE + TABLE
low_memory:
    .irp gigabyte, 0, 1, 2, 3
    .quad huge_pages - BASE + \gigabyte * 4096 + TABLE
    .endr
    .fill 508, 8, 0
high_memory:
    .fill 510, 8, 0
    .quad huge_pages - BASE + TABLE, 0
huge_pages:
    .set page, 0
    .rept 2048
    .quad (page << 21) + HUGE_PAGE
    .set page, page + 1
    .endr
boot_gdt:
    .quad 0, 0x00af9b000000ffff

.section .bss.boot, "aw", @nobits
.balign 16
    .skip 64 << 10
boot_stack_top:

.text
