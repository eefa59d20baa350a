//! A checkout that is copied after a build uses nothing of the original.
//!
//! Building the system twice would take minutes, so the real build scripts work on a model of the
//! tree, whose programs are empty.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::machine::{Machine, succeed, text};

/// A package of the model: its folder, which also holds the real one, and its programs.
const GUEST: [(&str, &[&str]); 3] = [
    ("kernel", &["kernel"]),
    ("linux-compat/handler", &["linux"]),
    (
        "qemu/guest/init",
        &[
            "init",
            "console",
            "pmem",
            "service",
            "shell",
            "workloads",
            "linux-server",
        ],
    ),
];
const HOST: [&str; 3] = ["qemu", "experiments", "nova/cli"];
const SCRIPTS: [&str; 6] = [
    "kernel/build.rs",
    "kernel/runtime/link.rs",
    "linux-compat/handler/build.rs",
    "qemu/build.rs",
    "qemu/guest_build.rs",
    "qemu/rebuild_if_moved.rs",
];
const LAYOUTS: [&str; 2] = ["kernel/kernel.ld", "linux-compat/handler/handler.ld"];

const PROGRAM: &str = r#"
    #![no_std]
    #![no_main]
    #[panic_handler]
    fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }
    #[unsafe(no_mangle)]
    extern "C" fn _start() -> *const u8 { include_bytes!("policy").as_ptr() }
"#;
const TOOL: &str = r#"fn main() { println!("{}", env!("CARGO_MANIFEST_DIR")); }"#;
const RUNNER: &str = r#"
    fn main() {
        println!("{}\n{}", env!("CARGO_MANIFEST_DIR"), env!("NOVA_GUEST_TARGET"));
        println!("{}", include_bytes!(concat!(env!("OUT_DIR"), "/kernel")).escape_ascii());
        println!("{}", include_bytes!(concat!(env!("OUT_DIR"), "/linux")).escape_ascii());
    }
"#;

fn write(path: &Path, contents: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

fn real(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)).unwrap()
}

/// With the real package's build script and workspace.
fn add_package(tree: &Path, folder: &str, programs: &[&str], source: &str) {
    let name = folder.rsplit('/').next().unwrap();
    let mut manifest = format!("[package]\nname = '{name}'\nedition = '2024'\n");
    let original = real(&format!("{folder}/Cargo.toml"));
    for line in original.lines().take_while(|line| !line.is_empty()) {
        if line.starts_with("build = ") || line.starts_with("workspace = ") {
            manifest += &format!("{line}\n");
        }
    }
    for program in programs {
        manifest += &format!("[[bin]]\nname = 'nova-{program}'\npath = '{program}.rs'\n");
        write(&tree.join(format!("{folder}/{program}.rs")), source);
    }
    write(&tree.join(folder).join("Cargo.toml"), &manifest);
}

fn cargo(directory: &Path, subcommand: &str) {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([subcommand, "--offline"]).current_dir(directory);
    succeed(cargo.env_remove("CARGO_TARGET_DIR"));
}

fn make_model(tree: &Path) {
    let workspace = |members: &[_]| format!("[workspace]\nresolver = '3'\nmembers = {members:?}\n");
    write(&tree.join("Cargo.toml"), &workspace(&HOST));
    let members = ["../../kernel", "../../linux-compat/handler", "init"];
    let profile = "[profile.dev]\npanic = 'abort'\n[profile.quick]\ninherits = 'dev'\n";
    let manifest = workspace(&members) + profile;
    write(&tree.join("qemu/guest/Cargo.toml"), &manifest);
    for script in SCRIPTS {
        write(&tree.join(script), &real(script));
    }
    for (folder, programs) in GUEST {
        add_package(tree, folder, programs, PROGRAM);
        write(&tree.join(folder).join("policy"), "old_policy");
    }
    for layout in LAYOUTS {
        write(&tree.join(layout), "old_layout = 1;");
    }
    add_package(tree, HOST[0], &["qemu"], RUNNER);
    add_package(tree, HOST[1], &["experiments"], TOOL);
    add_package(tree, HOST[2], &["cli"], TOOL);
    cargo(&tree.join("qemu/guest"), "generate-lockfile");
}

/// Builds the model, and returns all that its host programs have baked in.
fn build(tree: &Path) -> String {
    cargo(tree, "build");
    let run = |name| succeed(&mut Command::new(tree.join("target/debug").join(name)));
    text(
        ["nova-qemu", "nova-experiments", "nova-cli"]
            .map(run)
            .concat(),
    )
}

#[test]
fn a_copy_embeds_its_own_guest_and_knows_its_own_paths() {
    let scratch = Machine::new();
    let [original, copy] = ["original", "a copy"].map(|name| scratch.directory().join(name));
    make_model(&original);
    let before = build(&original);
    assert!(before.contains("old_policy") && before.contains("old_layout"));

    succeed(Command::new("cp").arg("-a").args([&original, &copy]));
    write(&copy.join("kernel/policy"), "new_policy");
    let after = build(&copy);
    assert!(after.contains("new_policy"), "the old guest is embedded");
    assert!(
        !after.contains(original.to_str().unwrap()),
        "a program has the original's path"
    );

    // The copy now watches its own sources.
    fs::remove_dir_all(&original).unwrap();
    for layout in LAYOUTS {
        write(&copy.join(layout), "new_layout = 1;");
    }
    let after = build(&copy);
    assert!(after.contains("new_layout") && !after.contains("old_layout"));
}
