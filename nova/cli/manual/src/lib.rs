//! Man pages and shell completions for the host's tools, made from their command lines.

#![forbid(unsafe_code)]

use std::path::Path;
use std::{env, fs, io, process};

use clap::Command;
use clap_complete::Shell;

/// If `NOVA_WRITE_MANUAL` names a directory such as `/usr/share`, writes them there and exits.
pub fn write_if_asked(command: impl FnOnce() -> Command) {
    let Some(share) = env::var_os("NOVA_WRITE_MANUAL") else {
        return;
    };
    if let Err(error) = write(command(), share.as_ref()) {
        eprintln!("cannot write the manual under {}: {error}", share.display());
        process::exit(1);
    }
    process::exit(0);
}

fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    let directory = |path: &str| fs::create_dir_all(share.join(path)).map(|()| share.join(path));
    clap_mangen::generate_to(command.clone(), directory("man/man1")?)?;
    for (shell, place, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::write(directory(place)?.join(file), script)?;
    }
    Ok(())
}
