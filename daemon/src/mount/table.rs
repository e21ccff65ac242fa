//! The mounts of this process's namespace.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// One line of `/proc/self/mounts`.
pub struct Mount {
    pub source: String,
    pub target: PathBuf,
    pub filesystem: String,
    pub options: String,
}

/// All mounts, in the order they were made.
pub fn read() -> std::io::Result<Vec<Mount>> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        let text = |field: Vec<u8>| String::from_utf8_lossy(&field).into_owned();
        Some(Mount {
            source: text(fields.next()?),
            target: OsString::from_vec(fields.next()?).into(),
            filesystem: text(fields.next()?),
            options: text(fields.next()?),
        })
    };
    Ok(std::fs::read("/proc/self/mounts")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The kernel writes white space and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b, c, rest @ ..] => ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return bytes,
        };
        bytes.push(byte);
        field = rest;
    }
}
