/* The kernel is loaded at 1 MiB, and runs in the last 2 GiB of the address space. */
KERNEL_BASE = 0xffffffff80000000;
ENTRY(boot_entry)

PHDRS {
    image PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    . = KERNEL_BASE + 1M;
    .text : AT(1M) { *(.text .text.*) } :image
    .note.pvh : { KEEP(*(.note.pvh)) } :image :note
    .rodata : { *(.rodata .rodata.*) } :image
    /* An emulator treats a store to a page of code as self-modification. */
    .data : ALIGN(4K) { *(.data .data.*) }
    .got : { *(.got .got.*) }
    .bss : { *(.bss .bss.*) }
    kernel_end = ALIGN(4K);
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .note.gnu.*) }
}
