//! The process that reads a stranger's layer. It opens its four files as root, and gives up its rights before it reads a byte.

use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::mpsc;

use anyhow::{Context, Result};
use erofs_blob::{Compression, Extracted, Hash, Tree, byte_offset, page_range, tar};
use rustix::process::{Gid, Resource, Rlimit, Uid, setrlimit};

use super::follow::Follower;
use super::messages::{LowerHeader, Order, Report, Summary};
use crate::catalog::{Entry, FileList};
use crate::sys::MAX_KERNEL_PAGE;

/// The argument that makes `lazulid` this child.
pub const ARGUMENT: &str = "--internal-unpack";
/// Enough for some 600,000 files, or for zstd's largest window.
const MAX_MEMORY: u64 = 512 << 20;
/// Its processor time is limited to this, and a second more for each megabyte of the layer. Real layers take a hundredth.
const BASE_SECONDS: u64 = 60;
const NOBODY: u32 = 65534;
/// The daemon's answers to the kernel go first.
const NICENESS: i32 = 5;

/// The child's `main`.
pub fn main() -> Result<()> {
    rustix::thread::set_name(c"lazuli-unpack")?;
    let order = serde_json::from_str(&std::env::args().nth(2).context("there is no order")?)?;
    Ok(report(&unpack(&order).map_or_else(|error| Report::Failed(format!("{error:#}")), Report::Done))?)
}

/// Why a child has ended without a report.
pub fn explain_exit(status: ExitStatus) -> String {
    match status.signal() {
        Some(libc::SIGXCPU) => "unpacking it took too much processor time".into(),
        // Rust aborts when an allocation fails.
        Some(libc::SIGABRT) => format!("unpacking it took more than {} MiB of memory", MAX_MEMORY >> 20),
        _ => format!("the process that unpacked it has died ({status})"),
    }
}

fn unpack(order: &Order) -> Result<Summary> {
    let source = Follower::new(File::open(&order.source)?, order.size);
    let open = |path| File::options().write(true).open(path);
    let (data, mut metadata_file, mut file_list) =
        (open(&order.data)?, open(&order.metadata)?, open(&order.file_list)?);
    confine(order.size).context("cannot give up root's rights")?;
    let lowers = receive_lowers();

    let write = |first_page, pages: &[u8]| data.write_all_at(pages, byte_offset(first_page));
    let Extracted { entries, diff_id, tar_size, compression, pages, .. } =
        erofs_blob::extract(order.size, source, write)?;
    data.set_len(byte_offset(pages).next_multiple_of(MAX_KERNEL_PAGE))?;
    file_list.write_all(&unhashed_list(&entries, pages))?;

    if let Some(depth) = order.depth {
        let tree = Tree::unpack_on(&entries, depth, |position| {
            report(&Report::NeedsLower(position))?;
            let (LowerHeader { data_key, pages, .. }, mut image) = lowers.recv().map_err(io::Error::other)?;
            erofs_blob::set_uuid(&mut image, Hash::default());
            Tree::from_erofs(&image, data_key, pages)
        })?;
        drop(entries);
        let mut metadata = tree.to_erofs(order.key, pages)?;
        // Freeing a large tree takes longer than exiting.
        std::mem::forget(tree);
        erofs_blob::set_uuid(&mut metadata, order.key);
        metadata_file.write_all(&metadata)?;
        metadata_file.sync_data()?;
    }
    Ok(Summary { diff_id, tar_size, was_compressed: compression != Compression::None, pages })
}

/// Hashing the files would take a fifth of a pull's processor time, so `hashing` does it afterwards.
fn unhashed_list(entries: &[tar::Entry], pages: u32) -> Vec<u8> {
    let files = entries.iter().filter(|entry| entry.kind == tar::Kind::File && entry.size > 0);
    FileList::encode(&Vec::from_iter(
        files.map(|file| Entry::new(0, page_range(byte_offset(file.first_page), file.size, pages))),
    ))
}

/// Afterwards the process can open no file and no socket. It must have one thread, since some of these calls are for one.
fn confine(layer_size: u64) -> io::Result<()> {
    crate::mount::be_killed_first();
    rustix::process::nice(NICENESS)?;
    let seconds = BASE_SECONDS + (layer_size >> 20);
    // At its hard limit on time a process gets SIGKILL, which would not say why.
    let limits = [
        (Resource::Cpu, seconds, seconds + 1),
        (Resource::Data, MAX_MEMORY, MAX_MEMORY),
        (Resource::Core, 0, 0),
        (Resource::Nofile, 0, 0),
    ];
    for (resource, current, maximum) in limits {
        setrlimit(resource, Rlimit { current: Some(current), maximum: Some(maximum) })?;
    }
    let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
    rustix::thread::set_no_new_privs(true)?;
    rustix::thread::set_thread_groups(&[])?;
    rustix::thread::set_thread_res_gid(gid, gid, gid)?;
    Ok(rustix::thread::set_thread_res_uid(uid, uid, uid)?)
}

/// Reads the daemon's answers on a thread. That also ends the process once the daemon is gone.
fn receive_lowers() -> mpsc::Receiver<(LowerHeader, Vec<u8>)> {
    let receive = || {
        let (mut input, mut line) = (io::stdin().lock(), String::new());
        input.read_line(&mut line).ok()?;
        let header: LowerHeader = serde_json::from_str(&line).ok()?;
        let mut image = vec![0; usize::try_from(header.len).ok()?];
        input.read_exact(&mut image).ok()?;
        Some((header, image))
    };
    let (sender, lowers) = mpsc::channel();
    std::thread::spawn(move || {
        while let Some(lower) = receive() {
            sender.send(lower).ok();
        }
        std::process::exit(1);
    });
    lowers
}

fn report(report: &Report) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string(report)?)
}
