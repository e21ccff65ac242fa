//! What is remembered of one repository's tags, and which of them a poll asks about.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use lazuli_registry::Digest;

/// Of the tags that are unlikely to move, each poll asks about this many in turn.
const TAGS_IN_TURN: usize = 100;

#[derive(Default)]
pub struct Tags {
    known: BTreeMap<String, Tag>,
    /// The last of those whose turn it was.
    turn: String,
}

struct Tag {
    /// `None` if the registry has not told.
    digest: Option<Digest>,
    has_moved: bool,
}

impl Tags {
    /// Takes the repository's tags as they are now, and returns those to ask about: the new ones, the `notified` ones,
    /// and for a regular poll also those that are likely to move, and some others.
    pub fn choose(&mut self, listed: &BTreeSet<String>, notified: &BTreeSet<String>, is_regular: bool) -> Vec<String> {
        self.known.retain(|tag, _| listed.contains(tag));
        let is_restless = |name: &str, tag: &Tag| is_regular && (tag.has_moved || !has_digit(name));
        let is_due =
            |name: &&String| notified.contains(*name) || self.known.get(*name).is_none_or(|tag| is_restless(name, tag));
        let (mut asked, others): (Vec<_>, Vec<_>) = listed.iter().cloned().partition(|tag| is_due(&tag));
        let (before, after): (Vec<_>, Vec<_>) = others.into_iter().partition(|tag| *tag <= self.turn);
        asked.sort_by_key(|tag| !notified.contains(tag) && self.known.contains_key(tag));
        for tag in after.into_iter().chain(before).take(if is_regular { TAGS_IN_TURN } else { 0 }) {
            self.turn.clone_from(&tag);
            asked.push(tag);
        }
        asked
    }

    /// Notes an answer.
    pub fn set(&mut self, name: String, digest: Option<Digest>) {
        let has_moved = |old: Tag| old.has_moved || old.digest.is_some_and(|old| Some(old) != digest);
        let has_moved = self.known.remove(&name).is_some_and(has_moved);
        self.known.extend(digest.is_some().then_some((name, Tag { digest, has_moved })));
    }

    /// The tag is no longer new, so it waits for its turn.
    pub fn note_failure(&mut self, name: String) {
        self.known.entry(name).or_insert(Tag { digest: None, has_moved: false });
    }

    /// Each image, with the tag of it that seems newest.
    pub fn images(&self) -> BTreeMap<Digest, String> {
        let mut tags = Vec::from_iter(&self.known);
        tags.sort_by(|left, right| by_apparent_age(left.0, right.0));
        tags.into_iter().filter_map(|(name, tag)| Some((tag.digest?, name.clone()))).collect()
    }
}

fn has_digit(tag: &str) -> bool {
    tag.bytes().any(|byte| byte.is_ascii_digit())
}

/// The newer is greater: a tag such as `latest` or `main`, or else the one with the higher numbers.
pub fn by_apparent_age(left: &str, right: &str) -> Ordering {
    let numbers = |tag: &'_ str| {
        Vec::from_iter(tag.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse::<u128>().ok()))
    };
    (!has_digit(left), numbers(left), left).cmp(&(!has_digit(right), numbers(right), right))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_asks_about_the_tags_that_move_and_a_hundred_others_in_turn() {
        let (mut tags, none) = (Tags::default(), BTreeSet::new());
        let listed = BTreeSet::from_iter((0..1000).map(|number| format!("v{number}")).chain(["latest".into()]));
        assert_eq!(BTreeSet::from_iter(tags.choose(&listed, &none, true)), listed);
        listed.iter().for_each(|tag| tags.set(tag.clone(), Some(Digest::of(b"old"))));
        tags.set("v9".into(), Some(Digest::of(b"new")));
        assert_eq!(tags.choose(&listed, &["v7".into(), "gone".into()].into(), false), ["v7"]);

        let polls = Vec::from_iter((0..10).map(|_| tags.choose(&listed, &none, true)));
        assert!(polls.iter().all(|asked| asked.len() == 102 && asked[..2] == ["latest", "v9"]));
        assert_eq!(BTreeSet::from_iter(polls.into_iter().flatten()), listed);
        assert_eq!(tags.images()[&Digest::of(b"old")], "latest");
        assert!(by_apparent_age("v1.10.0", "v1.9.3").is_gt());
    }
}
