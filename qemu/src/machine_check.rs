//! Media errors on demand. Pass the guest's output through an [`Injector`].
//!
//! QEMU cannot poison memory. So we overwrite the line in the image, which the guest shares, and
//! have QEMU's monitor raise the machine check that a load from it would have.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::{Value, json};

use crate::image::Images;
use crate::qemu::nvdimm_id;

const LINE: u64 = 64;

/// `IA32_MCi_STATUS`: an uncorrected error in a data load, action required, address valid.
const BANK_STATUS: u64 = 0xbd80_0000_0010_0134;
/// `IA32_MCG_STATUS`: in progress, and execution can resume.
const GLOBAL_STATUS: u64 = 0x7;
/// `IA32_MCi_MISC`: a physical address, exact to 64 bytes.
const BANK_MISC: u64 = 0x86;

/// A machine check that arrives while the last is being handled resets the machine.
const GAP: Duration = Duration::from_millis(500);

/// No line that asks for a machine check is longer than its marker and this.
const LONGEST_OFFSET: usize = 32;

/// Looks for lines of the form `MARKER OFFSET`, and acts on each before passing it on.
pub struct Injector<'a, W> {
    output: W,
    marker: &'a str,
    /// The start of the line being printed.
    line: Vec<u8>,
    images: &'a Images,
    monitor: BufReader<UnixStream>,
    last_raised: Option<Instant>,
}

impl<'a, W: Write> Injector<'a, W> {
    pub fn new(output: W, marker: &'a str, images: &'a Images, monitor: UnixStream) -> Self {
        let monitor = BufReader::new(monitor);
        Self {
            output,
            marker,
            line: Vec::new(),
            images,
            monitor,
            last_raised: None,
        }
    }

    fn watch(&mut self, byte: u8) -> Result<()> {
        if byte != b'\n' {
            self.line
                .extend((self.line.len() < self.marker.len() + LONGEST_OFFSET).then_some(byte));
            return Ok(());
        }
        let line = String::from_utf8_lossy(&mem::take(&mut self.line)).into_owned();
        let Some(text) = line
            .strip_prefix(self.marker)
            .and_then(|rest| rest.strip_prefix(' '))
        else {
            return Ok(());
        };
        let offset = match text.trim().to_ascii_lowercase().strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            None => nova::parse_size(text).ok(),
        };
        let size = self.images.set.media().size();
        let offset = offset.filter(|&offset| offset < size);
        self.raise(
            offset.with_context(|| format!("{text:?} is not an offset in the image"))? / LINE
                * LINE,
        )
    }

    fn raise(&mut self, offset: u64) -> Result<()> {
        match self.last_raised {
            Some(last) => thread::sleep(GAP.saturating_sub(last.elapsed())),
            None => _ = self.ask("qmp_capabilities", json!({}))?,
        }
        let place = self.images.set.locate(offset..offset + LINE).next();
        let (number, Range { start: offset, .. }) = place.context("no NVDIMM holds it")?;
        let (image, path) = (self.images.files[number].file(), nvdimm_id(number));
        let base = self.ask("qom-get", json!({ "path": path, "property": "addr" }))?;
        let base = base.as_u64().context("QEMU gives the NVDIMM no address")?;

        let mut line = [0; LINE as usize];
        image.read_exact_at(&mut line, offset)?;
        // Inverted, so that every byte is wrong.
        image.write_all_at(&line.map(|byte| !byte), offset)?;

        let address = base + offset;
        let command =
            format!("mce 0 1 {BANK_STATUS:#x} {GLOBAL_STATUS:#x} {address:#x} {BANK_MISC:#x}");
        let complaint = self.ask("human-monitor-command", json!({ "command-line": command }))?;
        self.last_raised = Some(Instant::now());
        match complaint.as_str().map(str::trim) {
            Some("") | None => Ok(()),
            Some(complaint) => bail!("QEMU says: {complaint}"),
        }
    }

    fn ask(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments });
        self.monitor
            .get_mut()
            .write_all(format!("{request}\n").as_bytes())?;
        // The greeting and any events come on the same socket.
        for line in self.monitor.by_ref().lines() {
            let mut reply: Value = serde_json::from_str(&line?)?;
            if let Some(result) = reply.get_mut("return") {
                return Ok(result.take());
            }
            if let Some(error) = reply.get("error") {
                bail!("QEMU says: {}", error["desc"]);
            }
        }
        Err(anyhow!("the guest had already powered off"))
    }
}

impl<W: Write> Write for Injector<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let failed = |error| io::Error::other(format!("--machine-check: {error:#}"));
        bytes
            .iter()
            .try_for_each(|&byte| self.watch(byte))
            .map_err(failed)?;
        self.output.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
