// Lengths that are not a whole number of registers are covered by two accesses that overlap.

.section .text.bare_memory, "ax"
.global memcpy, memmove, memset, memcmp, bcmp, strlen, bare_copy, bare_copy_end
.global rust_eh_personality, _Unwind_Resume

// Up to 64 bytes, everything is loaded before anything is stored, so `memmove` shares that part.
memcpy:
bare_copy:
    mov rax, rdi
    cmp rdx, 16
    jb .Lcopy_under_16
    movups xmm0, [rsi]
    movups xmm1, [rsi + rdx - 16]
    cmp rdx, 32
    jbe .Lcopy_ends
    cmp rdx, 64
    ja .Lcopy_long
    movups xmm2, [rsi + 16]
    movups xmm3, [rsi + rdx - 32]
    movups [rdi + 16], xmm2
    movups [rdi + rdx - 32], xmm3
.Lcopy_ends:
    movups [rdi], xmm0
    movups [rdi + rdx - 16], xmm1
    ret
.Lcopy_under_16:
    cmp edx, 8
    jb .Lcopy_under_8
    mov rcx, [rsi]
    mov rsi, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + rdx - 8], rsi
    ret
.Lcopy_under_8:
    cmp edx, 4
    jb .Lcopy_under_4
    mov ecx, [rsi]
    mov esi, [rsi + rdx - 4]
    mov [rdi], ecx
    mov [rdi + rdx - 4], esi
    ret
.Lcopy_under_4:
    cmp edx, 1
    jb .Lcopy_done
    movzx ecx, byte ptr [rsi]
    je .Lcopy_first
    movzx esi, word ptr [rsi + rdx - 2]
    mov [rdi + rdx - 2], si
.Lcopy_first:
    mov [rdi], cl
.Lcopy_done:
    ret
.Lcopy_long:
    lea r8, [rsi + rdx - 64]
    lea r9, [rdi + rdx - 64]
    cmp rdx, 512
    jb .Lcopy_64s
    cmp byte ptr [rip + {avx}], 0
    je .Lcopy_64s
    lea rcx, [r8 + 64 - 512]
.Lcopy_512s:
    .irp at, 0, 32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448, 480
    vmovups ymm0, [rsi + \at]
    vmovups [rdi + \at], ymm0
    .endr
    add rsi, 512
    add rdi, 512
    cmp rsi, rcx
    jbe .Lcopy_512s
    vzeroupper
    jmp .Lcopy_more
.Lcopy_64s:
    .irp at, 0, 16, 32, 48
    movups xmm0, [rsi + \at]
    movups [rdi + \at], xmm0
    .endr
    add rsi, 64
    add rdi, 64
.Lcopy_more:
    cmp rsi, r8
    jb .Lcopy_64s
    .irp at, 0, 16, 32, 48
    movups xmm0, [r8 + \at]
    movups [r9 + \at], xmm0
    .endr
    ret
bare_copy_end:

memmove:
    cmp rdx, 64
    jbe memcpy
    mov rax, rdi
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    jb .Lmove_up
    neg rcx
    cmp rcx, rdx
    jae memcpy
    // The destination starts below the source: go forwards, with the last 32 bytes saved.
    movups xmm2, [rsi + rdx - 32]
    movups xmm3, [rsi + rdx - 16]
    lea rdx, [rdi + rdx - 32]
.Lmove_down_32s:
    movups xmm0, [rsi]
    movups xmm1, [rsi + 16]
    movups [rdi], xmm0
    movups [rdi + 16], xmm1
    add rsi, 32
    add rdi, 32
    cmp rdi, rdx
    jb .Lmove_down_32s
    movups [rdx], xmm2
    movups [rdx + 16], xmm3
    ret
.Lmove_up:
    movups xmm2, [rsi]
    movups xmm3, [rsi + 16]
    sub rdx, 32
.Lmove_up_32s:
    movups xmm0, [rsi + rdx]
    movups xmm1, [rsi + rdx + 16]
    movups [rdi + rdx], xmm0
    movups [rdi + rdx + 16], xmm1
    sub rdx, 32
    ja .Lmove_up_32s
    movups [rdi], xmm2
    movups [rdi + 16], xmm3
    ret

memset:
    mov rax, rdi
    movzx esi, sil
    movabs rcx, 0x0101010101010101
    imul rsi, rcx
    cmp rdx, 16
    jb .Lset_under_16
    movq xmm0, rsi
    punpcklqdq xmm0, xmm0
    movups [rdi + rdx - 16], xmm0
    lea r8, [rdi + rdx - 16]
    cmp rdx, 256
    jb .Lset_16s
    cmp byte ptr [rip + {avx}], 0
    je .Lset_16s
    vinsertf128 ymm0, ymm0, xmm0, 1
    lea rcx, [rdi + rdx - 256]
.Lset_256s:
    .irp at, 0, 32, 64, 96, 128, 160, 192, 224
    vmovups [rdi + \at], ymm0
    .endr
    add rdi, 256
    cmp rdi, rcx
    jbe .Lset_256s
    vzeroupper
    jmp .Lset_more
.Lset_16s:
    movups [rdi], xmm0
    add rdi, 16
.Lset_more:
    cmp rdi, r8
    jb .Lset_16s
    ret
.Lset_under_16:
    cmp edx, 8
    jb .Lset_bytes
    mov [rdi], rsi
    mov [rdi + rdx - 8], rsi
    ret
.Lset_byte:
    mov [rdi + rdx], sil
.Lset_bytes:
    sub rdx, 1
    jae .Lset_byte
    ret

memcmp:
bcmp:
    cmp rdx, 8
    jb .Lcompare_bytes
    sub rdx, 8
    xor r8d, r8d
.Lcompare_8s:
    mov rax, [rdi + r8]
    mov rcx, [rsi + r8]
    cmp rax, rcx
    jne .Lcompare_words
    add r8, 8
    cmp r8, rdx
    jb .Lcompare_8s
    mov rax, [rdi + rdx]
    mov rcx, [rsi + rdx]
.Lcompare_words:
    bswap rax
    bswap rcx
    cmp rax, rcx
    seta al
    movzx eax, al
    sbb eax, 0
    ret
.Lcompare_byte:
    movzx eax, byte ptr [rdi]
    movzx ecx, byte ptr [rsi]
    sub eax, ecx
    jne .Lcompare_done
    inc rdi
    inc rsi
.Lcompare_bytes:
    sub rdx, 1
    jae .Lcompare_byte
    xor eax, eax
.Lcompare_done:
    ret

strlen:
    mov rax, -1
.Lstrlen_next:
    inc rax
    cmp byte ptr [rdi + rax], 0
    jne .Lstrlen_next
    ret

// The precompiled `core` and `alloc` name these, but a panic never unwinds.
rust_eh_personality:
_Unwind_Resume:
    ud2

.text
