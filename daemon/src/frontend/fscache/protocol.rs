//! The messages of cachefiles' on-demand mode, as `linux/cachefiles.h` defines them.

use zerocopy::native_endian::{I32, U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout, Unaligned};

/// The largest message is an OPEN with two keys of 255 bytes.
pub const MAX_MESSAGE: usize = 1024;

#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    id: U32,
    opcode: U32,
    len: U32,
    object: U32,
}

#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Open {
    volume_key_len: U32,
    cookie_key_len: U32,
    fd: I32,
    flags: U32,
}

#[derive(Debug, PartialEq)]
pub struct Message<'a> {
    pub id: u32,
    pub object: u32,
    pub request: Request<'a>,
}

#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    /// Keys that do not fit the message are empty, since its descriptor must be closed all the same.
    Open {
        volume_key: &'a [u8],
        cookie_key: &'a [u8],
        fd: i32,
    },
    Close,
    Read {
        offset: u64,
        len: u64,
    },
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, body) = Header::ref_from_prefix(bytes).ok()?;
        let request = match header.opcode.get() {
            0 => {
                let (open, keys) = Open::ref_from_prefix(body).ok()?;
                let (volume_key, rest) = keys.split_at_checked(open.volume_key_len.get() as usize).unwrap_or_default();
                // The volume key's length counts its terminator. The cookie key has none.
                let volume_key = volume_key.strip_suffix(&[0]).unwrap_or_default();
                let cookie_key = rest.get(..open.cookie_key_len.get() as usize).unwrap_or_default();
                Request::Open { volume_key, cookie_key, fd: open.fd.get() }
            }
            1 => Request::Close,
            2 => {
                let ([offset, len], _) = <[U64; 2]>::read_from_prefix(body).ok()?;
                Request::Read { offset: offset.get(), len: len.get() }
            }
            _ => return None,
        };
        Some(Self { id: header.id.get(), object: header.object.get(), request })
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::IntoBytes;

    use super::*;

    #[test]
    fn an_open_keeps_its_descriptor_whatever_its_keys() {
        let open = [[7u32, 0, 43, 3, 8, 3, 9, 0].as_bytes(), b"erofs,d\0key"].concat();
        let request = Request::Open { volume_key: b"erofs,d", cookie_key: b"key", fd: 9 };
        assert_eq!(Message::parse(&open), Some(Message { id: 7, object: 3, request }));
        let cut = Message::parse(&open[..36]).unwrap();
        assert_eq!(cut.request, Request::Open { volume_key: b"", cookie_key: b"", fd: 9 });
        assert_eq!(Message::parse(&open[..20]), None);
    }
}
