//! The x86-64 processor: boot, entry to the kernel, and switching threads.

pub mod context;
pub mod cpu;
pub mod hypervisor;
pub mod machine_check;
pub mod pvh;
pub mod smp;
pub mod tables;
pub mod tlb;
pub mod trap;
