//! Links the handler as any guest program, but where Linux programs never ask to be.

fn main() {
    let script = concat!("-T", env!("CARGO_MANIFEST_DIR"), "/handler.ld");
    for argument in ["-nostdlib", "-nostartfiles", "-static", "-no-pie", script] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    println!("cargo::rerun-if-changed=handler.ld");
}
