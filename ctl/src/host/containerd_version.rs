//! containerd's version, and what follows from it for more than one command.

pub type Version = [u32; 3];

/// Earlier ones have no proxy differ, or cannot give it a platform.
pub const FIRST_WITH_DIFFER: Version = [1, 7, 18];

/// Reads a word such as `v2.1.0-rc.1` or `1.6.20~ds1`.
pub fn parse(word: &str) -> Option<Version> {
    let numbers = word.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok());
    numbers.take(3).collect::<Vec<_>>().try_into().ok()
}
