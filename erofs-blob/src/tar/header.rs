//! One 512-byte header in V7, ustar, STAR or GNU form.

use std::ops::Range;

use super::{Entry, Kind};

pub const BLOCK_SIZE: usize = 512;

const NAME: Range<usize> = 0..100;
const MODE: Range<usize> = 100..108;
const UID: Range<usize> = 108..116;
const GID: Range<usize> = 116..124;
const SIZE: Range<usize> = 124..136;
const MTIME: Range<usize> = 136..148;
const CHECKSUM: Range<usize> = 148..156;
const TYPE: usize = 156;
const LINK: Range<usize> = 157..257;
const MAGIC: Range<usize> = 257..265;
const MAJOR: Range<usize> = 329..337;
const MINOR: Range<usize> = 337..345;
const PREFIX: Range<usize> = 345..500;
const STAR_PREFIX: Range<usize> = 345..476;
const GNU_TIMES: [Range<usize>; 2] = [345..357, 357..369];

type Parsed<T> = Result<T, &'static str>;

pub struct Block(pub [u8; BLOCK_SIZE]);

impl Block {
    pub fn name(&self) -> &[u8] {
        self.text(NAME)
    }

    pub fn parse(&self) -> Parsed<Entry> {
        self.check_sum()?;
        let (prefix, extended) = match &self.0[MAGIC] {
            [b'u', b's', b't', b'a', b'r', 0, ..] if self.0.ends_with(b"tar\0") => (self.text(STAR_PREFIX), true),
            [b'u', b's', b't', b'a', b'r', 0, ..] => (self.text(PREFIX), true),
            b"ustar  \0" => (self.gnu_prefix(), true),
            _ => (&[][..], false),
        };
        let kind = match self.0[TYPE] {
            b'0' => Kind::File,
            b'1' => Kind::HardLink,
            b'2' => Kind::Symlink,
            b'3' => Kind::Char,
            b'4' => Kind::Block,
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            b'g' => Kind::GlobalHeader,
            b'S' => {
                return Err(
                    "it is a sparse file in GNU's old format, which containerd refuses too; hint: use tar --format=pax",
                );
            }
            other => Kind::Other(other),
        };
        Ok(Entry {
            path: if prefix.is_empty() { self.name().into() } else { [prefix, b"/", self.name()].concat().into() },
            kind,
            link: self.text(LINK).into(),
            mode: u16::try_from(self.number(MODE)? & 0o7777).unwrap_or_default(),
            owner: (self.number(UID)?, self.number(GID)?),
            mtime: (self.number(MTIME)?, 0),
            device: if extended { (self.number(MAJOR)?, self.number(MINOR)?) } else { (0, 0) },
            xattrs: Vec::new(),
            size: u64::try_from(self.number(SIZE)?).map_err(|_| "its size is negative")?,
            first_page: 0,
        })
    }

    /// Go before 1.8 wrote a ustar prefix into GNU headers, where the times belong.
    fn gnu_prefix(&self) -> &[u8] {
        let has_times = GNU_TIMES.into_iter().all(|field| self.0[field.start] == 0 || self.number(field).is_ok());
        if !has_times && self.text(PREFIX).is_ascii() { self.text(PREFIX) } else { &[] }
    }

    /// Old implementations summed signed bytes, so either sum is accepted.
    fn check_sum(&self) -> Parsed<()> {
        let sum = |value: fn(u8) -> i64| {
            let total = |bytes: &[u8]| bytes.iter().copied().map(value).sum::<i64>();
            total(&self.0) - total(&self.0[CHECKSUM]) + total(b"        ")
        };
        match octal(&self.0[CHECKSUM]) {
            Some(stored) if stored == sum(i64::from) || stored == sum(|byte| byte.cast_signed().into()) => Ok(()),
            _ => Err("its header has a wrong checksum, so this is a damaged layer or no tar archive"),
        }
    }

    fn text(&self, field: Range<usize>) -> &[u8] {
        until_nul(&self.0[field])
    }

    fn number(&self, field: Range<usize>) -> Parsed<i64> {
        let number = match &self.0[field] {
            // GNU's base 256: the top bit marks it, and the rest is a big-endian two's complement number.
            [first @ 0x80..=0xff, rest @ ..] => {
                let top = i128::from((first << 1).cast_signed() >> 1);
                i64::try_from(rest.iter().fold(top, |value, &byte| value << 8 | i128::from(byte))).ok()
            }
            digits => octal(digits),
        };
        number.ok_or("its header has a malformed number")
    }
}

pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

fn octal(field: &[u8]) -> Option<i64> {
    let is_content = |byte: &u8| !matches!(byte, b' ' | 0);
    let (Some(start), Some(last)) = (field.iter().position(is_content), field.iter().rposition(is_content)) else {
        return Some(0);
    };
    let digits = until_nul(&field[start..=last]);
    digits.iter().try_fold(0, |value, digit| matches!(digit, b'0'..=b'7').then(|| value * 8 + i64::from(digit - b'0')))
}
