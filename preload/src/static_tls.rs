//! Makes every thread-local of this library initial-exec, the slow paths' and the standard
//! library's too.
//!
//! Compiled code finds them through `__tls_get_addr`, and the loader's version calls `malloc` and
//! `free` once other libraries have been opened. So this library links to a private version. The
//! anchor puts its thread-local block at a fixed offset from the thread pointer.
//!
//! aarch64 needs none of this: there the loader resolves such accesses to a fixed offset itself.

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    "banditalloc_tls_anchor: .zero 1",
    ".popsection",
    ".pushsection .text.__tls_get_addr,\"ax\",@progbits",
    ".globl __tls_get_addr",
    ".hidden __tls_get_addr",
    ".type __tls_get_addr, @function",
    // The argument points to a module's number, and then to an offset in its block.
    "__tls_get_addr:",
    "movq %fs:0, %rax",
    "addq banditalloc_tls_anchor@gottpoff(%rip), %rax",
    "leaq banditalloc_tls_anchor@dtpoff, %rcx",
    "subq %rcx, %rax",
    "addq 8(%rdi), %rax",
    "ret",
    ".size __tls_get_addr, . - __tls_get_addr",
    ".popsection",
    options(att_syntax),
);
