//! The rules of "The cache" in `docs/operations.md`, and what must hold for any node.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use erofs_blob::Hash;
use lazuli_registry::Digest;

use super::plan::{self, BlobOwners, FORGET_AFTER, Image, Occasion, State};
use super::{Entry, Owner, Owners};

const IN_THE_TABLE: [Owner; 7] =
    [Owner::Mount, Owner::Container, Owner::Job, Owner::Complete, Owner::Snapshot, Owner::Pull, Owner::Command];

/// Images and blobs are named by one letter each.
fn key(name: char) -> Hash {
    Hash::of(name.to_string().as_bytes())
}

fn keys(names: &str) -> Vec<Hash> {
    names.chars().map(key).collect()
}

fn names(keys: &[Hash]) -> String {
    keys.iter().map(|&wanted| ('A'..='z').find(|&name| key(name) == wanted).unwrap()).collect()
}

/// A node on which every blob of these images is cached. Each image was used an hour after the one before it.
fn node(images: &[(char, &str)]) -> State {
    let hours = |count: usize| SystemTime::UNIX_EPOCH + Duration::from_secs(3600 * count as u64);
    let image = |(position, &(name, blobs)): (usize, &(char, &str))| Image {
        id: key(name),
        manifest: Digest(key(name).0),
        blobs: keys(blobs),
        last_used: hours(position),
        is_pinned: false,
        is_for_containerd: false,
        needs_secret: false,
    };
    State {
        now: hours(images.len()),
        images: images.iter().enumerate().map(image).collect(),
        owners: Vec::new(),
        cached: images.iter().flat_map(|(_, blobs)| keys(blobs)).map(|blob| (blob, 100)).collect(),
        listed: HashSet::new(),
        filling: HashSet::new(),
        is_short_of_space: false,
        allows_background: true,
    }
}

impl State {
    fn with(mut self, owner: Owner, image: char, blobs: &str) -> Self {
        self.owners.push(Entry { owner, image: key(image), blobs: keys(blobs) });
        self
    }

    fn noting(mut self, image: char, note: fn(&mut Image)) -> Self {
        note(self.images.iter_mut().find(|own| own.id == key(image)).unwrap());
        self
    }

    fn removed(self, image: char) -> Self {
        self.noting(image, |image| image.is_for_containerd = true)
    }

    fn pulled(mut self, image: char, blobs: &str) -> Self {
        self.listed.insert(key(image));
        self.removed(image).with(Owner::Snapshot, image, blobs)
    }

    fn pinned(self, image: char) -> Self {
        self.noting(image, |image| image.is_pinned = true)
    }

    fn with_secret(self, image: char) -> Self {
        self.noting(image, |image| image.needs_secret = true)
    }

    fn short_of_space(self) -> Self {
        Self { is_short_of_space: true, ..self }
    }

    /// Carries a plan out on a disk that never gets enough room. Returns the blobs and the records that went.
    fn collect(&mut self, occasion: Occasion) -> (Vec<Hash>, Vec<Hash>) {
        let first = plan::plan(self, occasion);
        let culled = [first.cull, first.cull_for_room].concat();
        self.cached.retain(|blob, _| !culled.contains(blob));
        let forgotten = plan::plan(self, occasion).forget;
        self.images.retain(|image| !forgotten.contains(&image.id));
        (culled, forgotten)
    }
}

#[test]
fn each_owner_protects_as_the_manual_says() {
    let image = || node(&[('A', "a")]);
    let pulled = || image().pulled('A', "a");
    // Whether the blob goes: by itself, when space is low, at `gc`, and at `gc --all`.
    for (case, state, expected) in [
        ("prefetched, or unmounted", image(), [false, true, true, true]),
        ("removed from containerd", image().removed('A'), [true, true, true, true]),
        ("pulled but not running", pulled(), [false, true, false, true]),
        ("being pulled", image().removed('A').with(Owner::Pull, 'A', "a"), [false, true, false, true]),
        ("about to be mounted", image().with(Owner::Command, 'A', "a"), [false, true, false, true]),
        ("mounted", image().with(Owner::Mount, 'A', "a"), [false; 4]),
        ("removed, but mounted", image().removed('A').with(Owner::Mount, 'A', "a"), [false; 4]),
        ("under a container", pulled().with(Owner::Container, 'A', "a"), [false; 4]),
        ("being prefetched", image().with(Owner::Job, 'A', "a"), [false; 4]),
        ("pinned", image().pinned('A'), [false; 4]),
        ("removed, but pinned", image().removed('A').pinned('A'), [false; 4]),
        ("complete", pulled().with(Owner::Complete, 'A', "a"), [false; 4]),
        ("pulled with a secret", pulled().with_secret('A'), [false; 4]),
        ("pulled with a secret, and removed", image().removed('A').with_secret('A'), [true; 4]),
    ] {
        let goes = |mut state: State, occasion| {
            let (culled, forgotten) = state.collect(occasion);
            let has_owner = !state.owners.is_empty();
            assert_eq!(forgotten.len(), usize::from(!culled.is_empty() && !has_owner), "{case}");
            !culled.is_empty()
        };
        let actual = [
            goes(state.clone(), Occasion::Routine),
            goes(state.clone().short_of_space(), Occasion::Routine),
            goes(state.clone(), Occasion::Gc),
            goes(state, Occasion::GcAll),
        ];
        assert_eq!(actual, expected, "{case}");
    }
}

#[test]
fn a_removal_frees_only_what_no_other_image_has() {
    let removed = || node(&[('A', "sa"), ('B', "sb")]).removed('A');
    for (case, mut state, culled, forgotten) in [
        ("the other was prefetched", removed(), "a", "A"),
        ("the other was pulled", removed().pulled('B', "sb"), "a", "A"),
        ("the other runs on its snapshot", removed().with(Owner::Snapshot, 'A', "s").pulled('B', "sb"), "a", ""),
        ("the other is pinned", removed().removed('B').pinned('B'), "a", "A"),
    ] {
        let actual = state.collect(Occasion::Routine);
        assert_eq!([names(&actual.0), names(&actual.1)], [culled, forgotten], "{case}");
    }
}

#[test]
fn the_least_recently_used_go_first_and_a_shared_blob_counts_for_its_latest_image() {
    let mut state = node(&[('A', "as"), ('B', "b"), ('C', "s"), ('D', "d")]).short_of_space();
    // No record has this one.
    state.cached.insert(key('x'), 100);
    let plan = plan::plan(&state, Occasion::Routine);
    assert_eq!([names(&plan.cull), names(&plan.cull_for_room)], ["", "xabsd"]);
}

#[test]
fn a_record_stays_while_its_blob_does_and_for_a_minute_after_its_use() {
    let mut state = node(&[('A', "a")]).short_of_space();
    assert_eq!(plan::plan(&state, Occasion::GcAll).forget, []);
    state.cached.clear();
    state.now = state.images[0].last_used + FORGET_AFTER / 2;
    assert_eq!(plan::plan(&state, Occasion::Routine).forget, []);
    assert_eq!(plan::plan(&state, Occasion::Gc).forget, keys("A"));
    state.now += FORGET_AFTER;
    assert_eq!(plan::plan(&state, Occasion::Routine).forget, keys("A"));
}

#[test]
fn a_pin_counts_on_the_room_of_what_could_be_culled() {
    let state = node(&[('A', "as"), ('B', "bs"), ('C', "c"), ('D', "d"), ('E', "e")]);
    let state = state.pinned('C').with(Owner::Mount, 'D', "d").pulled('E', "e");
    assert_eq!(plan::room_for_pin(&state, key('A')), 200);
}

#[test]
fn pinned_images_and_those_with_a_secret_are_filled() {
    let image = || node(&[('A', "a")]);
    let with_secret = || image().pulled('A', "a").with_secret('A');
    let with_command = || image().pinned('A').with(Owner::Command, 'A', "a");
    for (case, state, expected) in [
        ("pulled", image().pulled('A', "a"), ""),
        ("pinned", State { allows_background: false, ..image().pinned('A') }, "A"),
        ("pulled with a secret", with_secret(), "A"),
        ("the same, with no background work", State { allows_background: false, ..with_secret() }, ""),
        ("the same, and removed", image().removed('A').with_secret('A'), ""),
        ("being pinned by a prefetch", with_command(), ""),
        ("being filled when a command comes", State { filling: [key('A')].into(), ..with_command() }, "A"),
    ] {
        assert_eq!(names(&plan::plan(&state, Occasion::Routine).fill), expected, "{case}");
    }
}

#[test]
fn a_pin_spreads_to_the_layers_that_containerd_runs_the_image_on() {
    let same_manifest = |image: &mut Image| image.manifest = Digest(key('A').0);
    let state = node(&[('A', "a"), ('B', "b"), ('C', "c"), ('D', "d")]).pinned('A').pulled('B', "b").pulled('D', "d");
    let state = state.noting('B', same_manifest).noting('C', same_manifest);
    assert_eq!(names(&plan::plan(&state, Occasion::Routine).pin), "B");
}

#[test]
fn an_image_is_kept_by_the_owners_of_all_its_layers() {
    let state = node(&[('A', "sa"), ('B', "sb")]).pinned('A').pulled('B', "sb");
    let state = state.with(Owner::Container, 'A', "s").with(Owner::Container, 'B', "b");
    let owners = BlobOwners::new(&state.images, &state.owners);
    assert_eq!(owners.of_image(&state.images[0]), [Owner::Pin].into());
    assert_eq!(owners.of_image(&state.images[1]), [Owner::Container, Owner::Snapshot].into());
}

#[test]
fn an_owner_leaves_the_table_when_it_is_dropped_and_wakes_the_collector() {
    use futures_util::FutureExt;

    let owners = Arc::<Owners>::default();
    let own = |owner| owners.add(Entry { owner, image: key('A'), blobs: keys("a") });
    let _snapshot = own(Owner::Snapshot);
    let mount = own(Owner::Mount);
    assert_eq!(plan::unmount(keys("ab"), &owners.entries()), keys("b"));
    assert!(owners.changed.notified().now_or_never().is_none());
    drop(mount);
    assert_eq!(plan::unmount(keys("ab"), &owners.entries()), keys("ab"));
    assert!(owners.changed.notified().now_or_never().is_some());
}

fn random_node(random: &mut fastrand::Rng) -> State {
    let mut some_of = |all: &str, odds: u8| String::from_iter(all.chars().filter(|_| random.u8(..odds) == 0));
    let images = Vec::from_iter(('A'..='F').map(|name| (name, some_of("abcdefghij", 3))));
    let mut state = node(&Vec::from_iter(images.iter().map(|(name, blobs)| (*name, blobs.as_str()))));
    for (name, blobs) in &images {
        for owner in IN_THE_TABLE {
            if random.u8(..12) == 0 {
                state = state.with(owner, *name, &blobs[random.usize(..=blobs.len())..]);
            }
        }
    }
    for image in &mut state.images {
        image.is_pinned = random.u8(..8) == 0;
        image.is_for_containerd = random.bool();
        image.needs_secret = random.u8(..4) == 0;
    }
    state.cached.retain(|_, _| random.u8(..5) > 0);
    state.is_short_of_space = random.bool();
    state
}

#[test]
fn nothing_with_an_owner_is_culled_and_everything_without_one_can_be() {
    for seed in 0..2000 {
        let before = random_node(&mut fastrand::Rng::with_seed(seed));
        // The rules once more, for one blob at a time.
        let has = |blob: &Hash, owners: &[Owner]| {
            before.owners.iter().any(|entry| owners.contains(&entry.owner) && entry.blobs.contains(blob))
        };
        let is_in = |blob: &Hash, test: fn(&Image) -> bool| {
            before.images.iter().any(|image| test(image) && image.blobs.contains(blob))
        };
        let is_kept = |blob: &Hash| {
            has(blob, &[Owner::Mount, Owner::Container, Owner::Job, Owner::Complete])
                || is_in(blob, |image| image.is_pinned)
                || is_in(blob, |image| image.needs_secret) && has(blob, &[Owner::Snapshot, Owner::Pull])
        };
        let has_owner = |blob: &Hash| is_kept(blob) || has(blob, &IN_THE_TABLE);

        for occasion in [Occasion::Routine, Occasion::Gc, Occasion::GcAll] {
            let case = format!("seed {seed}, {occasion:?}");
            let mut after = before.clone();
            let (_, forgotten) = after.collect(occasion);
            let must_stay = |blob: &&Hash| match occasion {
                _ if before.is_short_of_space => is_kept(blob),
                Occasion::GcAll => is_kept(blob),
                Occasion::Gc => has_owner(blob),
                Occasion::Routine => has_owner(blob) || is_in(blob, |image| !image.is_for_containerd),
            };
            let expected = BTreeSet::from_iter(before.cached.keys().filter(must_stay));
            assert_eq!(BTreeSet::from_iter(after.cached.keys()), expected, "{case}");

            for image in &before.images {
                let is_owned = image.is_pinned || before.owners.iter().any(|entry| entry.image == image.id);
                assert!(!(is_owned && forgotten.contains(&image.id)), "{case}");
                assert!(is_owned || occasion == Occasion::Routine || forgotten.contains(&image.id), "{case}");
            }
            let has_record = |blob: &Hash| after.images.iter().any(|image| image.blobs.contains(blob));
            assert!(after.cached.keys().all(has_record), "{case}");
        }
    }
}
