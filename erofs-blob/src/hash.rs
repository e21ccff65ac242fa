//! SHA-256 values: page hashes, the tree over them that is a span's hash, and cache keys.

use std::sync::LazyLock;
use std::{fmt, str::FromStr};

use sha2::{Digest, Sha256};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{FORMAT_VERSION, PAGE_SIZE, limits};

/// A SHA-256 value. It prints and parses as 64 lower-case hex digits.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// The plain SHA-256 of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// The cache key of an EROFS metadata image.
    pub fn metadata_key(image: &[u8]) -> Self {
        Self::finish(Self::key_hasher("metadata").chain_update(image))
    }

    /// Starts a cache key. The prefix keeps keys of different kinds and format versions apart.
    pub(crate) fn key_hasher(kind: &str) -> Sha256 {
        Sha256::new_with_prefix(format!("lazuli {kind} {FORMAT_VERSION}\n"))
    }

    pub(crate) fn finish(hasher: Sha256) -> Self {
        Self(hasher.finalize().into())
    }

    /// The hash of a span with these pages.
    pub(crate) fn of_pages(pages: &[u8]) -> Self {
        Self::root(&pages.chunks(PAGE_SIZE).map(Self::of).collect::<Vec<_>>())
    }

    /// The hash of a span with this many pages of zeros. `None` if no span can have that many.
    pub(crate) fn of_zero_pages(count: usize) -> Option<Self> {
        static BY_COUNT: LazyLock<Vec<Hash>> = LazyLock::new(|| {
            let mut hashes = vec![Hash::root(&[]), Hash::of(&[0; PAGE_SIZE])];
            while limits::SPAN_PAGES.check(hashes.len()).is_ok() {
                let left = left_leaves(hashes.len());
                hashes.push(hashes[left].join(hashes[hashes.len() - left]));
            }
            hashes
        });
        BY_COUNT.get(count).copied()
    }

    /// The root of the binary tree over page hashes. The tree's shape follows from their number alone.
    pub(crate) fn root(leaves: &[Self]) -> Self {
        match leaves {
            [] => Self::default(),
            [leaf] => *leaf,
            _ => {
                let (left, right) = leaves.split_at(left_leaves(leaves.len()));
                Self::root(left).join(Self::root(right))
            }
        }
    }

    pub(crate) fn join(self, right: Self) -> Self {
        Self::of([self, right].as_bytes())
    }
}

/// How many of two or more leaves are under the left child: the largest power of two below their number.
pub(crate) fn left_leaves(count: usize) -> usize {
    count.next_power_of_two() / 2
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Hash {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Hash {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

impl FromStr for Hash {
    type Err = crate::Error;

    fn from_str(text: &str) -> crate::Result<Self> {
        let mut bytes = [0; 32];
        if text.bytes().any(|byte| byte.is_ascii_uppercase()) || hex::decode_to_slice(text, &mut bytes).is_err() {
            return Err(crate::Error::index("a key is not 64 lower-case hex digits"));
        }
        Ok(Self(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_of_zeros_are_those_of_real_pages() {
        for count in [1, 2, 3, 5, 63, 64, 65, 255, 256] {
            assert_eq!(Hash::of_zero_pages(count), Some(Hash::of_pages(&vec![0; count * PAGE_SIZE])));
        }
        assert_eq!(Hash::of_zero_pages(257), None);
    }
}
