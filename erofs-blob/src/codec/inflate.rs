//! zlib's inflate, with the calls that restart points need. zlib-rs offers them only through its C-style API,
//! so this file holds all of the crate's `unsafe`.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};

use libz_rs_sys as z;

use super::{Boundary, Step};
use crate::{Error, Result};

/// How far back deflate can refer.
pub const WINDOW_SIZE: usize = 32 << 10;

/// zlib's `windowBits` for a bare deflate stream, and for one in gzip framing.
const RAW: c_int = -15;
const GZIP: c_int = 16 + 15;

pub struct Inflate {
    /// It is initialised, and boxed because zlib requires that it never moves.
    stream: Box<z::z_stream>,
    pub stops_at_blocks: bool,
}

// SAFETY: the stream owns its state, and its buffer pointers are used only during a call that has `&mut self`.
unsafe impl Send for Inflate {}

impl Inflate {
    /// Expects a gzip header.
    pub fn gzip() -> Result<Self> {
        Self::new(GZIP)
    }

    /// Expects a deflate block, preceded by the output `window`.
    pub fn raw(window: &[u8]) -> Result<Self> {
        let mut this = Self::new(RAW)?;
        if !window.is_empty() {
            // SAFETY: the stream is initialised, and zlib copies at most `window.len()` bytes from the slice.
            let status = unsafe { z::inflateSetDictionary(&mut *this.stream, window.as_ptr(), avail(window.len())) };
            this.check(status)?;
        }
        Ok(this)
    }

    fn new(window_bits: c_int) -> Result<Self> {
        let mut this = Self { stream: Box::default(), stops_at_blocks: true };
        let size = c_int::try_from(size_of::<z::z_stream>()).unwrap_or_default();
        // SAFETY: a default stream asks for the default allocator; version and size describe this very library.
        let status = unsafe { z::inflateInit2_(&mut *this.stream, window_bits, z::zlibVersion(), size) };
        this.check(status).map(|()| this)
    }

    /// Forgets everything, and expects a gzip header.
    pub fn next_member(&mut self) -> Result<()> {
        // SAFETY: the stream is initialised.
        let status = unsafe { z::inflateReset2(&mut *self.stream, GZIP) };
        self.check(status)
    }

    /// Starts the input with `byte`, less its `skip` lowest bits.
    pub fn prime(&mut self, byte: u8, skip: u8) -> Result<()> {
        // SAFETY: the stream is initialised.
        let status = unsafe { z::inflatePrime(&mut *self.stream, c_int::from(8 - skip), c_int::from(byte >> skip)) };
        self.check(status)
    }

    /// The last [`WINDOW_SIZE`] bytes of this member's output, or all of it if shorter.
    pub fn window(&self) -> Result<Vec<u8>> {
        let mut window = vec![0; WINDOW_SIZE];
        let mut len = 0;
        // SAFETY: the stream is initialised, and zlib writes at most 32 KiB, which is the buffer's size.
        let status = unsafe { z::inflateGetDictionary(&*self.stream, window.as_mut_ptr(), &mut len) };
        window.truncate(len as usize);
        self.check(status).map(|()| window)
    }

    /// Decodes until a buffer runs out or a block ends.
    pub fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let (offered, room) = (avail(input.len()), avail(output.len()));
        (self.stream.next_in, self.stream.avail_in) = (input.as_ptr(), offered);
        (self.stream.next_out, self.stream.avail_out) = (output.as_mut_ptr(), room);
        let flush = if self.stops_at_blocks { z::Z_BLOCK } else { z::Z_NO_FLUSH };
        // SAFETY: the stream is initialised, and both pointers are valid for the lengths beside them.
        let status = unsafe { z::inflate(&mut *self.stream, flush) };
        // In `data_type`, 128 means "between blocks", 64 "that was the last block", and the rest counts unused bits.
        let [flags, ..] = self.stream.data_type.to_le_bytes();
        let boundary = match status {
            z::Z_STREAM_END => Some(Boundary::Frame),
            z::Z_OK | z::Z_BUF_ERROR if flags & 128 == 0 || !self.stops_at_blocks => None,
            z::Z_OK | z::Z_BUF_ERROR => Some(Boundary::Block { unused_bits: flags & 63, last: flags & 64 != 0 }),
            _ => return Err(self.error(status)),
        };
        let (consumed, produced) = (offered - self.stream.avail_in, room - self.stream.avail_out);
        Ok(Step { consumed: consumed as usize, produced: produced as usize, boundary })
    }

    fn check(&self, status: c_int) -> Result<()> {
        if status == z::Z_OK { Ok(()) } else { Err(self.error(status)) }
    }

    fn error(&self, status: c_int) -> Error {
        if self.stream.msg.is_null() {
            return Error::Corrupt(format!("gzip: error {status}"));
        }
        // SAFETY: when set, `msg` points to a static string with a terminator.
        Error::Corrupt(format!("gzip: {}", unsafe { CStr::from_ptr(self.stream.msg) }.to_string_lossy()))
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is not used again. If initialisation failed its state is null, which zlib ignores.
        unsafe { z::inflateEnd(&mut *self.stream) };
    }
}

fn avail(len: usize) -> u32 {
    u32::try_from(len).unwrap_or(u32::MAX)
}
