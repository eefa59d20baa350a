/* System calls made between native_start and native_end are the kernel's; all others are Linux's. */

ENTRY(_start)

SECTIONS {
    . = 0x7e000000;
    .text : {
        native_start = .;
        *(.text .text.*)
        native_end = .;
        . += 16;
        KEEP(*(.departure))
    }
    . = ALIGN(4096);
    .rodata : { *(.rodata .rodata.*) }
    . = ALIGN(4096);
    .data.rel.ro : { *(.data.rel.ro .data.rel.ro.*) }
    .got : { *(.got .got.*) }
    . = ALIGN(4096);
    .data : { *(.data .data.*) }
    .bss : { *(.bss .bss.*) }
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table .gcc_except_table.* .note .note.*) }
}
