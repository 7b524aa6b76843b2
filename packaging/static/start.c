// The entry point on x86-64. musl's own goes on to relocate the program, which would fault on each page of its
// pointers in turn. One call maps them all. Before Linux 5.14 it fails, and nothing is lost.

__asm__(
    ".text\n"
    ".globl nzbox_start\n"
    "nzbox_start:\n"
    "    lea __init_array_start(%rip), %rdi\n"
    "    and $-4096, %rdi\n"
    "    lea _edata(%rip), %rsi\n"
    "    sub %rdi, %rsi\n"
    "    mov $23, %edx\n" // MADV_POPULATE_WRITE
    "    mov $28, %eax\n" // madvise
    "    syscall\n"
    "    xor %edx, %edx\n"
    "    jmp _start\n");
