// Every way into the kernel and out of it, and the switch from one thread's stack to another's.
//
// The top of a kernel stack holds the program's vector registers, and below them a `TrapFrame`.

.global system_call_entry, trap_entries, trap_return, switch_stacks

.macro vector_state with_avx, without_avx, area
    cmp byte ptr [rip + {has_avx}], 0
    je 8f
    mov eax, {vector_components}
    xor edx, edx
    \with_avx [\area]
    jmp 9f
8:  \without_avx [\area]
9:
.endm

.macro push_registers
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    push \register
    .endr
    cld
.endm

.macro pop_registers_and_return
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    pop \register
    .endr
    add rsp, 16
    iretq
.endm

.section .text.entry, "ax"

// The ABI gives up the vector registers, and Rust preserves the callee-saved ones, so only the
// arguments are kept. The return address goes where a `TrapFrame` has it.
system_call_entry:
    swapgs
    mov gs:[{scratch}], rsp
    mov rsp, gs:[{reflection}]
    cmp rcx, [rsp]
    jb .Lreflect
    cmp rcx, [rsp + 8]
    ja .Lreflect
    mov rsp, gs:[{entry_stack}]
    push gs:[{scratch}]
    .irp register, r11, rdi, rsi, rcx, rdx, r10, r8
    push \register
    .endr
    mov rcx, r10
    mov r9, rax
    call {system_call}
    .irp register, r8, r10, rdx, rcx, rsi, rdi, r11, rsp
    pop \register
    .endr
    swapgs
    sysretq

// Enters the process's handler with every register as `syscall` left it.
.Lreflect:
    mov rsp, gs:[{entry_stack}]
    push {user_data}
    push gs:[{scratch}]
    push r11
    push {user_code}
    push rax
    mov rax, gs:[{reflection}]
    mov rax, [rax + 16]
    xchg rax, [rsp]
    swapgs
    iretq

// One entry for each vector, 16 bytes apart. Each completes a frame with an error code and vector.
.balign 16
trap_entries:
.set vector, 0
.rept {vectors}
    .balign 16
    .if ((0x60227d00 >> vector) & 1) == 0
    push 0
    .endif
    .byte 0x6a, vector              // push vector
    .if vector == 2 || vector == 18
    jmp .Lanywhere
    .else
    jmp .Ltrap
    .endif
    .set vector, vector + 1
.endr

.Ltrap:
    push_registers
    mov rdi, rsp
    test byte ptr [rsp + {frame_cs}], 3
    jz .Lfrom_kernel
    swapgs
    vector_state xsave64, fxsave64, rsp+{frame_size}
    call {from_user}
trap_return:
    vector_state xrstor64, fxrstor64, rsp+{frame_size}
    swapgs
    pop_registers_and_return
.Lfrom_kernel:
    call {from_kernel}
    pop_registers_and_return

// A machine check or NMI can interrupt any instruction, so its handler leaves GS alone.
.Lanywhere:
    push_registers
    mov rdi, rsp
    sub rsp, 512
    fxsave64 [rsp]
    call {from_anywhere}
    fxrstor64 [rsp]
    add rsp, 512
    pop_registers_and_return

// Saves the stack pointer at [rdi], continues on the stack in rsi, and returns rdx there.
// On the way it wipes the vector registers, so that one process never sees another's.
switch_stacks:
    .irp register, rbx, rbp, r12, r13, r14, r15, rax
    push \register
    .endr
    stmxcsr [rsp]
    fnstcw [rsp + 4]
    mov [rdi], rsp
    mov rsp, rsi
    mov rdi, rdx
    vector_state xrstor64, fxrstor64, rip+{clean_vectors}
    ldmxcsr [rsp]
    fldcw [rsp + 4]
    .irp register, rax, r15, r14, r13, r12, rbp, rbx
    pop \register
    .endr
    mov rax, rdi
    ret

.text
