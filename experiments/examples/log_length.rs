//! How long the cleaning policy lets the log of a busy file grow:
//! `cargo run -p nova-experiments --example log_length`.

use std::error::Error;
use std::sync::Arc;

use nova::{Credentials, FileSystem, HostPlatform, Image, NewFile};

const ROOT: &Credentials = &Credentials::ROOT;

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::temp_dir().join(format!("log-length-{}.img", std::process::id()));
    let image = Arc::new(Image::create(&path, 32 << 20, true)?);
    std::fs::remove_file(path)?;
    nova::format(image.clone(), Arc::new(HostPlatform), &Default::default())?;
    let fs = FileSystem::mount(image.clone(), Arc::new(HostPlatform), &Default::default())?;
    let file = fs.create(fs.root(), b"busy", NewFile::File, 0o644, ROOT)?;
    let mut longest = 0;
    for _ in 0..1000 {
        fs.write(&file, 0, &[1; 4096], ROOT)?;
        longest = longest.max(nova::check::inode_log(&*image, file.ino())?.pages.len());
    }
    println!("longest log, in pages: {longest}");
    Ok(())
}
