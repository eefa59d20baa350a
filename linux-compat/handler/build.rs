//! Links the handler as any guest program, but where Linux programs never ask to be.

fn main() {
    // Not `env!`, which would name the original in a copied checkout.
    let layout = std::env::var("CARGO_MANIFEST_DIR").unwrap() + "/handler.ld";
    let script = format!("-T{layout}");
    for argument in ["-nostdlib", "-nostartfiles", "-static", "-no-pie", &script] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    println!("cargo::rerun-if-changed={layout}");
}
