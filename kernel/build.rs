//! Links the kernel as a static ELF file, laid out by `kernel.ld`.

mod program {
    include!("runtime/link.rs");
}

fn main() {
    program::main();
    // Not `env!`, which would name the original in a copied checkout.
    let layout = std::env::var("CARGO_MANIFEST_DIR").unwrap() + "/kernel.ld";
    println!("cargo::rustc-link-arg-bins=-T{layout}");
    println!("cargo::rerun-if-changed={layout}");
}
