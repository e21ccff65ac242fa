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

/// An initialised `z_stream`, boxed because zlib requires that it never moves.
pub struct Inflate(Box<z::z_stream>);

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
            let status = unsafe { z::inflateSetDictionary(&mut *this.0, window.as_ptr(), avail(window.len())) };
            this.check(status)?;
        }
        Ok(this)
    }

    fn new(window_bits: c_int) -> Result<Self> {
        let mut this = Self(Box::default());
        let size = c_int::try_from(size_of::<z::z_stream>()).unwrap_or_default();
        // SAFETY: a default stream asks for the default allocator; version and size describe this very library.
        let status = unsafe { z::inflateInit2_(&mut *this.0, window_bits, z::zlibVersion(), size) };
        this.check(status).map(|()| this)
    }

    /// Forgets everything, and expects a gzip header.
    pub fn next_member(&mut self) -> Result<()> {
        // SAFETY: the stream is initialised.
        let status = unsafe { z::inflateReset2(&mut *self.0, GZIP) };
        self.check(status)
    }

    /// Starts the input with `byte`, less its `skip` lowest bits.
    pub fn prime(&mut self, byte: u8, skip: u8) -> Result<()> {
        // SAFETY: the stream is initialised.
        let status = unsafe { z::inflatePrime(&mut *self.0, c_int::from(8 - skip), c_int::from(byte >> skip)) };
        self.check(status)
    }

    /// The last [`WINDOW_SIZE`] bytes of this member's output, or all of it if shorter.
    pub fn window(&self) -> Result<Vec<u8>> {
        let mut window = vec![0; WINDOW_SIZE];
        let mut len = 0;
        // SAFETY: the stream is initialised, and zlib writes at most 32 KiB, which is the buffer's size.
        let status = unsafe { z::inflateGetDictionary(&*self.0, window.as_mut_ptr(), &mut len) };
        window.truncate(len as usize);
        self.check(status).map(|()| window)
    }

    /// Decodes until a buffer runs out or a block ends.
    pub fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let (offered, room) = (avail(input.len()), avail(output.len()));
        (self.0.next_in, self.0.avail_in) = (input.as_ptr(), offered);
        (self.0.next_out, self.0.avail_out) = (output.as_mut_ptr(), room);
        // SAFETY: the stream is initialised, and both pointers are valid for the lengths beside them.
        let status = unsafe { z::inflate(&mut *self.0, z::Z_BLOCK) };
        // In `data_type`, 128 means "between blocks", 64 "that was the last block", and the rest counts unused bits.
        let [flags, ..] = self.0.data_type.to_le_bytes();
        let boundary = match status {
            z::Z_STREAM_END => Some(Boundary::Frame),
            z::Z_OK | z::Z_BUF_ERROR if flags & 128 == 0 => None,
            z::Z_OK | z::Z_BUF_ERROR => Some(Boundary::Block { unused_bits: flags & 63, last: flags & 64 != 0 }),
            _ => return Err(self.error(status)),
        };
        let (consumed, produced) = (offered - self.0.avail_in, room - self.0.avail_out);
        Ok(Step { consumed: consumed as usize, produced: produced as usize, boundary })
    }

    fn check(&self, status: c_int) -> Result<()> {
        if status == z::Z_OK { Ok(()) } else { Err(self.error(status)) }
    }

    fn error(&self, status: c_int) -> Error {
        if self.0.msg.is_null() {
            return Error::Corrupt(format!("gzip: error {status}"));
        }
        // SAFETY: when set, `msg` points to a static string with a terminator.
        Error::Corrupt(format!("gzip: {}", unsafe { CStr::from_ptr(self.0.msg) }.to_string_lossy()))
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is not used again. If initialisation failed its state is null, which zlib ignores.
        unsafe { z::inflateEnd(&mut *self.0) };
    }
}

fn avail(len: usize) -> u32 {
    u32::try_from(len).unwrap_or(u32::MAX)
}
