// Every way from the program into the handler, and the one way back.
//
// GS points at the thread's `Block`. The program's registers go into its `Frame`, and the handler's
// stack starts just below that.

.global call_entry, upcall_entry, resume_program, copy_string, store_word, write_back_pages

.macro vector_state with_avx, without_avx
    cmp byte ptr [rip + {has_avx}], 0
    je 8f
    mov eax, 7
    xor edx, edx
    \with_avx [rsp + {frame_vectors}]
    jmp 9f
8:  \without_avx [rsp + {frame_vectors}]
9:
.endm

// Fills the frame from the program's stack pointer, which is in the scratch word, downwards.
.macro save_program flags, instruction
    mov rsp, gs:[{frame}]
    lea rsp, [rsp + {frame_rsp} + 8]
    push gs:[{scratch}]
    push \flags
    lea rsp, [rsp - 8]              // CS, like SS, never changes.
    push \instruction
    .irp register, rcx, rax, rdx, rbx, rbp, rsi, rdi, r15, r14, r13, r12, r11, r10, r9, r8
    push \register
    .endr
    vector_state xsave64, fxsave64
    cld
.endm

.macro jump_if_within start, end, target
    cmp qword ptr gs:[{upcall}], offset \start
    jb 7f
    cmp qword ptr gs:[{upcall}], offset \end
    jb \target
7:
.endm

.section .text.entry, "ax"

// The kernel sends the program's system calls here, with the registers as `syscall` left them.
call_entry:
    mov gs:[{scratch}], rsp
    save_program r11, rcx
    mov rdi, rsp
    call {on_call}

// Expects the stack pointer at the frame.
resume_program:
    vector_state xrstor64, fxrstor64
    .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
    pop \register
    .endr
    jmp .Ldeparture

// The kernel sends faults and interruptions here, and changes no register but the instruction pointer.
upcall_entry:
    mov gs:[{scratch}], rsp
    mov rsp, gs:[{this}]
    lea rsp, [rsp + {flags} + 8]
    pushfq
    jump_if_within bare_copy, bare_copy_end, .Lbad_pointer
    jump_if_within copy_string, .Lcopies_end, .Lbad_pointer
    jump_if_within native_start, native_end, .Lcrash
    jump_if_within .Ldeparture, .Ldeparture_end, .Lalready_saved
    save_program gs:[{flags}], gs:[{upcall}]
.Lalready_saved:
    mov rsp, gs:[{frame}]
    cld
    mov rdi, rsp
    call {on_upcall}
    jmp resume_program

.Lattend:
    mov rsp, gs:[{frame}]
    mov rdi, rsp
    call {on_attention}
    jmp resume_program

// Makes the copy that faulted return 0.
.Lbad_pointer:
    mov rsp, gs:[{scratch}]
    xor eax, eax
    ret

.Lcrash:
    mov rsp, gs:[{frame}]
    call {on_crash}

// Copies from rsi to rdi up to a NUL, but little more than rdx bytes. Returns 1 more than the length,
// or than the bytes copied. It reads no page past the NUL's, and may write 15 bytes too many.
copy_string:
    xor eax, eax
    pxor xmm1, xmm1
1:  lea ecx, [rsi + rax]
    and ecx, 4095
    cmp ecx, 4096 - 16
    ja 2f
    movups xmm0, [rsi + rax]
    movups [rdi + rax], xmm0
    pcmpeqb xmm0, xmm1
    pmovmskb ecx, xmm0
    bsf ecx, ecx
    jnz 4f
    add rax, 16
    jmp 3f
2:  movzx ecx, byte ptr [rsi + rax]
    jrcxz 4f
    mov [rdi + rax], cl
    inc rax
3:  cmp rax, rdx
    jb 1b
    xor ecx, ecx
4:  lea rax, [rax + rcx + 1]
    ret

// Stores esi at rdi with one instruction, and returns 1.
store_word:
    mov [rdi], esi
    mov eax, 1
    ret

.macro for_each_line instruction
1:  mov al, [rdi]                   // An emulator may skip the rest, and its faults with it.
    .set line, 0
    .rept 4096 / 64
    \instruction [rdi + line]
    .set line, line + 64
    .endr
    add rdi, 4096
    cmp rdi, rsi
    jb 1b
    sfence
    mov eax, 1
    ret
.endm

// Makes the pages from rdi up to rsi durable, and returns 1.
write_back_pages:
    cmp byte ptr [rip + {has_clwb}], 0
    je .Lwithout_clwb
    for_each_line clwb
.Lwithout_clwb:
    for_each_line clflush
.Lcopies_end:

// The kernel interrupts only outside the handler's code, and these three count as outside. So a
// signal that comes too late for the comparison is not too late for an upcall.
.section .departure, "ax"
.Ldeparture:
    cmp dword ptr gs:[{attention}], 0
    jne .Lattend
    iretq
.Ldeparture_end:

.text
