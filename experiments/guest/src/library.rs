//! The calls of `micro`, made straight to the library on this program's own memory. What they
//! cost here, against what they cost through the service, says where an operation's time goes.

use alloc::{format, string::String, sync::Arc, vec::Vec};
use core::ptr::NonNull;

use nova::{
    Credentials, FileSystem, Follow, FormatOptions, Media, Memory, OpenFlags, Platform, Protection,
    RenameMode, Timestamp,
};
use runtime::memory::Mapping;
use runtime::println;
use runtime::time::{Instant, wall_clock};

use crate::PAGE;
use crate::micro::{APPENDS, DATA, OVERWRITES, Page, large_pages};

const ROOT: &Credentials = &Credentials::ROOT;

struct OneThread;

impl Platform for OneThread {
    fn now(&self) -> Timestamp {
        let now = wall_clock();
        Timestamp {
            seconds: now.as_secs() as i64,
            nanoseconds: now.subsec_nanos(),
        }
    }

    fn random(&self) -> u64 {
        Instant::now().as_nanos()
    }
}

/// Prints `LAYER/OPERATION` lines, where a layer is `copy` or a protection mode.
pub fn run(files: usize) -> nova_client::Result<()> {
    let size = (32 << 20) + 2 * large_pages(files) * PAGE;
    let mapping = Mapping::anonymous(size)?;
    (0..size)
        .step_by(PAGE)
        .for_each(|at| mapping.write(at, &[0]));
    let base = NonNull::new(mapping.into_raw()).expect("nothing is mapped at 0");
    // SAFETY: the range is never unmapped, and nothing else knows of it.
    let media = Arc::new(unsafe { Memory::new(base, size as u64) });
    copies(&media, files).expect("the copies work");
    for &protection in Protection::ALL {
        calls(media.clone(), protection, files).expect("the library's calls succeed");
    }
    Ok(())
}

fn measure(
    layer: &str,
    name: &str,
    count: usize,
    step: impl FnMut(usize) -> nova::Result<()>,
) -> nova::Result<()> {
    let start = Instant::now();
    (0..count).try_for_each(step)?;
    let each = start.elapsed().as_nanos() as f64 / count as f64;
    println!("{layer}/{name} {each}");
    Ok(())
}

fn copies(media: &Memory, count: usize) -> nova::Result<()> {
    for (name, length) in [
        ("append-4k-durable", PAGE),
        ("overwrite-4k-durable", PAGE),
        ("overwrite-512-durable", 512),
    ] {
        measure("copy", name, count, |index| {
            media.stream((index * PAGE) as u64, &DATA.0[..length]);
            media.fence();
            Ok(())
        })?;
    }
    let mut page = Page([0; PAGE]);
    measure("copy", "read-4k", count, |index| {
        assert!(
            media
                .load(
                    (index * PAGE) as u64,
                    &mut core::hint::black_box(&mut page).0
                )
                .is_ok()
        );
        Ok(())
    })
}

fn calls(media: Arc<Memory>, protection: Protection, files: usize) -> nova::Result<()> {
    let mut options = FormatOptions::default();
    options.protection = protection;
    nova::format(media.clone(), Arc::new(OneThread), &options)?;
    let fs = FileSystem::mount(media, Arc::new(OneThread), &Default::default())?;
    let (root, layer) = (fs.root(), &format!("{protection}"));
    let open = |name: &str| {
        fs.open(
            root,
            name.as_bytes(),
            OpenFlags::WRITE | OpenFlags::CREATE,
            0o644,
            ROOT,
        )
    };
    let [old, new]: [Vec<String>; 2] =
        ['f', 'g'].map(|prefix| (0..files).map(|index| format!("{prefix}{index}")).collect());

    measure(layer, "create", files, |index| open(&old[index]).map(drop))?;
    for name in &old {
        let file = open(name)?;
        (0..APPENDS).try_for_each(|_| fs.append(&file, &DATA.0, ROOT).map(drop))?;
    }
    measure(layer, "stat", files, |index| {
        let file = fs.lookup(root, old[index].as_bytes(), Follow::Yes, ROOT)?;
        assert_eq!(fs.stat(&file)?.size, (APPENDS * PAGE) as u64);
        Ok(())
    })?;
    measure(layer, "rename", files, |index| {
        fs.rename(
            root,
            old[index].as_bytes(),
            root,
            new[index].as_bytes(),
            RenameMode::Replace,
            ROOT,
        )
    })?;
    measure(layer, "unlink", files, |index| {
        fs.unlink(root, new[index].as_bytes(), ROOT)
    })?;

    let (file, pages) = (open("large")?, large_pages(files));
    let append = |_| fs.append(&file, &DATA.0, ROOT).map(drop);
    measure(layer, "append-4k-durable", files, append)?;
    (files..pages).try_for_each(append)?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut anywhere = || (random.usize(..pages) * PAGE) as u64;
    let (mut page, mut at) = (Page(DATA.0), 0);
    for (name, length, mark) in OVERWRITES {
        page.0[0] = mark;
        measure(layer, name, files, |_| {
            at = anywhere();
            fs.write(&file, at, &page.0[..length], ROOT)
        })?;
        let mut first = [0];
        fs.read(&file, at, &mut first)?;
        assert_eq!(first, [mark]);
    }
    page.0.fill(0);
    measure(layer, "read-4k", files, |_| {
        fs.read(&file, anywhere(), &mut page.0).map(drop)
    })?;
    assert_eq!(page.0[1..], DATA.0[1..]);
    Ok(())
}
