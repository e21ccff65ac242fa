//! Reading a file while containerd is still writing it.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

/// containerd writes a megabyte at a time, which takes about this long on a fast link.
const PAUSE: Duration = Duration::from_millis(4);

/// At the file's end it waits for more, until it has read `size` bytes. It is for its caller to give up on a stall.
pub struct Follower {
    file: File,
    size: u64,
    offset: u64,
}

impl Follower {
    pub fn new(file: File, size: u64) -> Self {
        Self { file, size, offset: 0 }
    }
}

impl Read for Follower {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.file.read(buffer)?;
            self.offset += len as u64;
            if len > 0 || buffer.is_empty() || self.offset >= self.size {
                return Ok(len);
            }
            let file = self.file.metadata()?;
            // A finished blob is read-only, and one that containerd starts over is truncated.
            let is_final = file.permissions().readonly() && file.len() == self.offset;
            if is_final || file.nlink() == 0 || file.len() < self.offset {
                return Err(io::Error::other("containerd's copy of it ends early"));
            }
            std::thread::sleep(PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Follows a file of six bytes that has three, while `change` happens to it.
    fn follow(change: impl FnOnce(tempfile::NamedTempFile) -> Option<tempfile::NamedTempFile>) -> io::Result<String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(b"abc").unwrap();
        let mut follower = Follower::new(file.reopen().unwrap(), 6);
        follower.read_exact(&mut [0; 3]).unwrap();
        let rest = std::thread::spawn(move || io::read_to_string(follower));
        let _kept = change(file);
        rest.join().unwrap()
    }

    #[test]
    fn it_waits_for_the_rest() {
        assert_eq!(follow(|mut file| file.write_all(b"def").map(|()| file).ok()).unwrap(), "def");
    }

    #[test]
    fn it_fails_once_the_rest_cannot_come() {
        let read_only = || std::os::unix::fs::PermissionsExt::from_mode(0o444);
        follow(|_deleted| None).unwrap_err();
        follow(|file| file.as_file().set_len(0).map(|()| file).ok()).unwrap_err();
        follow(|file| file.as_file().set_permissions(read_only()).map(|()| file).ok()).unwrap_err();
    }
}
