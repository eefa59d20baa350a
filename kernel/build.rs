//! Links the kernel as a static ELF file, laid out by `kernel.ld`.

mod program {
    include!("runtime/link.rs");
}

fn main() {
    program::main();
    println!(
        "cargo::rustc-link-arg-bins=-T{}/kernel.ld",
        env!("CARGO_MANIFEST_DIR")
    );
    println!("cargo::rerun-if-changed=kernel.ld");
}
