//! Layers that broke other lazy loaders. The oracle is containerd's own unpack, through a real mount.
//!
//! With `LAZULI_TEST_UNPACK`, each image is also pulled without an index, so that the daemon unpacks it.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use lazuli_registry::Digest;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Packing, Tar, contents};
use lazuli_tests::listing;
use lazuli_tests::process::{assert_contains, shell, succeed};
use lazuli_tests::registry::{Registry, lazuli};
use sha2::Digest as _;
use tar::EntryType;

struct Oracle {
    /// A containerd on Lazuli, whose daemon trusts no index.
    unpacking: Option<(Containerd, Daemon)>,
    daemon: Daemon,
    containerd: Containerd,
    registry: Registry,
}

fn tar() -> Tar {
    Tar::default()
}

impl Oracle {
    fn new() -> Self {
        let daemon = std::env::var_os("LAZULI_TEST_UNPACK").map(|_| Daemon::with("trust = []"));
        let unpacking = daemon.map(|daemon| (Containerd::using(&daemon), daemon));
        Self { unpacking, daemon: Daemon::start(), containerd: Containerd::plain(), registry: Registry::start() }
    }

    /// The daemon must have unpacked the image itself, as `expected` has it. With `None`, the pull must fail.
    fn compare_unpacked(&self, reference: &str, expected: Option<&Path>) {
        let Some((containerd, daemon)) = &self.unpacking else { return };
        match (containerd.unpack_on("lazuli", reference), expected) {
            (Ok(ours), Some(expected)) => {
                let listed = daemon.image(reference);
                assert_eq!(listed["unpacked_by"], serde_json::json!(["lazuli"]), "{listed}");
                listing::assert_same(&ours, expected, &format!("{reference}, unpacked"));
                containerd.unmount_from("lazuli", &ours);
                containerd.remove(reference);
            }
            (Err(_), None) => {}
            (ours, theirs) => panic!("{reference}: containerd gives {theirs:?}, but with Lazuli {ours:?}"),
        }
    }

    /// Both must accept the image and agree on it, or both must refuse it. Returns Lazuli's refusal.
    fn compare(&self, case: &str, layers: &[Blob]) -> Option<String> {
        let reference = self.registry.push(case, layers);
        let indexed = lazuli().args(["index", &reference]).output().unwrap();
        let refusal = (!indexed.status.success()).then(|| String::from_utf8_lossy(&indexed.stderr).into_owned());
        match (self.containerd.unpack(&reference), &refusal) {
            (Ok(unpacked), None) => {
                let ours = self.daemon.mount(&reference);
                listing::assert_same(&ours, &unpacked, case);
                self.compare_unpacked(&reference, Some(&unpacked));
                self.daemon.unmount(&ours);
                self.containerd.unmount(&unpacked);
            }
            (Err(_), Some(_)) => self.compare_unpacked(&reference, None),
            (theirs, ours) => panic!("{case}: containerd says {theirs:?}, but Lazuli says {ours:?}"),
        }
        refusal
    }

    #[track_caller]
    fn accepts(&self, case: &str, layers: impl IntoIterator<Item = Tar>) {
        assert_eq!(self.compare(case, &Vec::from_iter(layers.into_iter().map(Tar::gzip))), None, "{case}");
    }

    #[track_caller]
    fn refuses(&self, case: &str, layers: impl IntoIterator<Item = Tar>, naming: &str) {
        assert_contains(&self.compare(case, &Vec::from_iter(layers.into_iter().map(Tar::gzip))).expect(case), naming);
    }
}

/// `cap_net_raw` and two others, which makes one of its bytes a newline.
const CAPABILITY: &[u8] = b"\x01\0\0\x02\x0a\x20\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
const ACL: &[u8] = b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x06\0\xe8\x03\0\0\x04\0\x05\0\xff\xff\xff\xff\x10\0\x07\0\xff\xff\xff\xff\x20\0\x05\0\xff\xff\xff\xff";

fn random_layer(random: &mut fastrand::Rng) -> Blob {
    let path = |random: &mut fastrand::Rng, last: &[&str]| {
        let parents: String =
            (0..random.usize(..3)).map(|_| ["a/", "b/", "a/", "b/", "l/", "../"][random.usize(..6)]).collect();
        parents + last[random.usize(..last.len())]
    };
    let (mut tar, mut files) = (tar(), Vec::new());
    for _ in 0..random.usize(..9) {
        tar = tar.mode(random.u32(..0o10000)).owner(random.u64(..3), random.u64(..3));
        tar = match random.usize(..20) {
            0..=7 => {
                let size = [0, 1, 4095, 4096, 4097, 700_000][random.usize(..6)];
                files.push(path(random, &["f", "g", "h", "f", "g", "h", "b"]));
                tar.xattr("user.seed", contents(random.u64(..), random.usize(..40)))
                    .file(&files[files.len() - 1], contents(random.u64(..), size))
            }
            8..=11 => tar.dir(path(random, &["a", "b", "f"])),
            12 | 13 => tar.symlink(&path(random, &["l", "g"]), ["a", "/b", "../a/b", "."][random.usize(..4)]),
            14 | 15 if !files.is_empty() => tar.link(&path(random, &["i", "j"]), &files[random.usize(..files.len())]),
            16 => tar.special(
                [EntryType::Fifo, EntryType::Char, EntryType::Block][random.usize(..3)],
                &path(random, &["h"]),
            ),
            _ => tar.file(path(random, &[".wh.a", ".wh.f", ".wh.g", ".wh..wh..opq"]), ""),
        };
    }
    Packing::ALL[random.usize(..Packing::ALL.len())].apply(&tar.finish())
}

e2e! {
    fn hard_links() {
        let oracle = Oracle::new();
        oracle.accepts("chain", [tar().file("a", "1").link("b", "a").mode(0o600).owner(5, 6).link("c", "./b")]);
        oracle.accepts("special", [tar().special(EntryType::Fifo, "p").link("q", "p").symlink("s", "nowhere").link("t", "s")]);
        oracle.accepts("replaced", [tar().file("a", "old").link("b", "a").file("a", "new")]);
        oracle.accepts("capability", [tar().xattr("security.capability", CAPABILITY).file("a", "1").link("b", "a")]);
        oracle.refuses("itself", [tar().file("a", "1").link("a", "a")], "\"a\": it is a hard link");
        oracle.refuses("directory", [tar().dir("d").link("e", "d")], "hard link to a directory");
        oracle.refuses("lower", [tar().file("a", "1"), tar().link("b", "a")], "which this layer lacks");
    }

    fn repeated_and_odd_paths() {
        let oracle = Oracle::new();
        oracle.accepts("twice", [tar().file("a", "1").file("a", "2").file("b", "").dir("b").dir("c").file("c/x", "").file("c", "3").dir("d").mode(0o700).dir("d")]);
        oracle.accepts("roots", [tar().mode(0o700).dir("/").dir("./").dir("").file("//a//b", "1").file("../../c", "2").file("x/../y", "3").file("/z", "4")]);
        oracle.accepts("symlinked", [tar().dir("real").symlink("l", "/real").symlink("up", "../../..").file("l/f", "1").file("up/g", "2")]);
        oracle.accepts("symlinked-below", [tar().mode(0o750).dir("real").symlink("l", "real"), tar().file("l/f", "1")]);
        oracle.refuses("through-a-file", [tar().file("a", "1").file("a/b", "2")], "\"a/b\": its path leads through");
        oracle.refuses("loop", [tar().symlink("l", "l").file("l/f", "")], "too many symbolic links");
        oracle.refuses("long-name", [tar().file("n".repeat(256), "")], "file name length");
        oracle.refuses("unknown-type", [tar().entry(EntryType::Continuous, b"\x1b[2J", b"", b"x")], "\"\\x1b[2J\": its type");
    }

    fn whiteouts_and_implied_parents() {
        let oracle = Oracle::new();
        oracle.accepts("recreated", [tar().dir("d").file("d/old", "1"), tar().file(".wh.d", ""), tar().file("d/new", "2")]);
        oracle.accepts("opaque", [tar().file("d/old", "1"), tar().dir("d").file("d/new", "2").file("d/.wh..wh..opq", "").file("d/.wh.never", "")]);
        oracle.accepts("only-deletes", [tar().file("a", "1").file("b", "2"), tar().file(".wh.a", "").file("new/.wh.x", "")]);
        oracle.accepts("bottom", [tar().file("a", "1").file(".wh.a", "").file("d/.wh.x", "").file("e/.wh..wh..opq", "")]);
        oracle.accepts("implied", [tar().mode(0o1777).owner(7, 8).xattr("user.k", "v").dir("tmp"), tar().file("tmp/x", "1")]);
        oracle.accepts("set-gid", [tar().mode(0o2775).owner(0, 9).dir("g").file("g/implied/x", "1")]);
    }

    fn whiteouts_of_the_directory_type_as_aufs_wrote_them() {
        let oracle = Oracle::new();
        let markers = || tar().mode(0o700).dir(".wh..wh.orph/").file(".wh..wh.aufs", "").dir(".wh.gone/").dir("d").dir("d/.wh..wh..opq/");
        let lower = tar().file("gone/file", "1").file("d/old", "2").file("kept", "3");
        oracle.accepts("above", [lower.clone(), markers()]);
        oracle.accepts("bottom", [markers().file("e", "").dir(".wh.e/")]);
        oracle.accepts("links", [lower, markers().dir(".wh..wh.plnk/").file(".wh..wh.plnk/12.34", "4").link("a", ".wh..wh.plnk/12.34")]);
    }

    fn attributes_times_and_names() {
        let oracle = Oracle::new();
        let attributes = tar().xattr("security.capability", CAPABILITY).xattr("user.binary", b"a\n\0=\xff").xattr("user.empty", "");
        oracle.accepts("xattrs", [attributes.pax("uid", "77").pax("comment", "no attribute").pax("LIBARCHIVE.xattr.user.x", "eA").file("f", "1")]);
        let acls = tar().xattr("system.posix_acl_access", ACL).file("f", "1").xattr("system.posix_acl_default", ACL).dir("d");
        oracle.accepts("acls", [acls.file("d/inherits", "2").dir("d/sub").symlink("d/l", "x")]);
        let hostile = tar().xattr("trusted.overlay.opaque", "y").dir("d").xattr("trusted.overlay.redirect", "/secret").dir("e");
        oracle.accepts("overlay", [tar().file("d/kept", "1").file("secret/s", "2"), hostile.xattr("trusted.overlay.metacopy", "").file("f", "3")]);
        let times = ["1.5", "-1.25", "-100", "9000000000.123456789", "99999999999"].iter().fold(tar(), |tar, time| tar.pax("mtime", time).file(time, ""));
        oracle.accepts("times", [times.pax("comment", "global").pax("uid", "9").global("pax_global_header").file("after", "1")]);
        let long = format!("{0}/{0}/{0}", "n".repeat(255));
        let names = tar().file(&long, "1").symlink("l", &"t".repeat(4095)).file(b"caf\xe9\n", "2").owner(4_000_000_000, 3_000_000).file("ids", "3");
        oracle.accepts("names", [["!", "-", " ", "..."].iter().fold(names, |tar, name| tar.file(name, "4")).special(EntryType::Char, "c")]);
    }

    fn sparse_files_as_gnu_tar_writes_them() {
        let oracle = Oracle::new();
        let scratch = &oracle.registry.scratch;
        scratch.write("data", contents(1, 900_001));
        shell(&format!(
            "cd {:?}; put() {{ dd if=../data of=$1 bs=1M conv=notrunc oflag=seek_bytes seek=$2 status=none; }}
             put leading 1000000; put both 5000000; put both 9000000; truncate -s 20000003 both; truncate -s 70000 hole; ln both link
             for n in $(seq 0 99); do printf x | dd of=many bs=1 seek=${{n}}0000 status=none; done; cp ../data plain",
            scratch.directory("files")
        ));
        let archive = |format: &str| {
            shell(&format!("cd {}; tar --sparse --hole-detection=raw --format={format} -C files -cf l.tar .", scratch.text("")));
            std::fs::read(scratch.path("l.tar")).unwrap()
        };
        for (version, packing) in [("0.0", Packing::Gzip), ("0.1", Packing::ZstdFrames), ("1.0", Packing::Plain)] {
            let (name, tar) = (format!("sparse{version}"), archive(&format!("pax --sparse-version={version}")));
            assert!(tar.len() < 5 << 20);
            assert_eq!(oracle.compare(&name, &[packing.apply(&tar)]), None);
            succeed(lazuli().args(["verify", &oracle.registry.name(&name)]));
            oracle.daemon.run(&["gc"]);
        }
        assert_contains(&oracle.compare("old", &[Packing::Gzip.apply(&archive("gnu"))]).unwrap(), "GNU's old format");
    }

    fn odd_maps_of_sparse_files() {
        let oracle = Oracle::new();
        let sparse = |count: &str, map: &str| tar().pax("GNU.sparse.size", "9000").pax("GNU.sparse.numblocks", count).pax("GNU.sparse.map", map);
        oracle.accepts("unaligned", [sparse("4", "1,1,2,1,4000,0,4095,2").file("f", "abcd").file("after", "1")]);
        oracle.accepts("unknown", [sparse("1", "1,4").pax("GNU.sparse.major", "2").pax("GNU.sparse.name", "g").file("f", "abcd")]);
        for (case, count, map) in [("order", "2", "9,2,1,2"), ("beyond", "1", "8999,4"), ("short", "1", "1,3"), ("long", "1", "1,5"), ("count", "2", "1,4")] {
            oracle.refuses(case, [sparse(count, map).file("f", "abcd")], "map of a sparse file");
        }
        oracle.refuses("directory", [sparse("1", "0,0").dir("d")], "no regular file");
    }

    fn every_compression() {
        let (oracle, files) = (Oracle::new(), Files::new(3, 5, 900_001));
        let tar = files.tar().file("zeros", vec![0; 9 << 20]).file("tail", "1").finish();
        let piped = |command: &str| {
            let (input, output) = (oracle.registry.scratch.write("in", &tar), oracle.registry.scratch.path("out"));
            shell(&format!("{command} <{input:?} >{output:?}"));
            std::fs::read(output).unwrap()
        };
        let mut blobs = Vec::from(Packing::ALL.map(|packing| packing.apply(&tar)));
        blobs.extend(["pigz", "pigz --independent", "gzip -1"].map(|command| Blob { bytes: piped(command), ..blobs[1].clone() }));
        // Its media type says gzip.
        blobs.push(Blob { bytes: piped("zstd --long=25"), ..blobs[1].clone() });
        for (number, blob) in blobs.into_iter().enumerate() {
            let reference = oracle.registry.publish(&format!("packed{number}"), &[blob]);
            succeed(lazuli().args(["verify", &reference]));
            let root = oracle.daemon.mount(&reference);
            (0..5).rev().for_each(|number| files.read(&root, number).unwrap());
            let expected = oracle.containerd.unpack(&oracle.registry.push("plain", &[Packing::Plain.apply(&tar)])).unwrap();
            listing::assert_same(&root, &expected, &reference);
            oracle.compare_unpacked(&reference, Some(&expected));
            oracle.daemon.unmount(&root);
            oracle.daemon.run(&["gc"]);
        }
    }

    fn estargz() {
        let oracle = Oracle::new();
        let (original, converted) = (oracle.registry.push("plain", &[Files::new(4, 3, 5_000_001).tar().gzip()]), oracle.registry.name("estargz"));
        oracle.containerd.unpack(&original).unwrap();
        succeed(oracle.containerd.client("ctr-remote").args(["image", "convert", "--estargz", "--oci", &original, &converted]));
        oracle.containerd.ctr(&["image", "push", "--plain-http", &converted]);
        lazuli_tests::registry::index(&converted);
        let expected = oracle.containerd.unpack(&converted).unwrap();
        listing::assert_same(&oracle.daemon.mount(&converted), &expected, "eStargz");
        oracle.compare_unpacked(&converted, Some(&expected));
    }

    fn empty_repeated_and_many_layers() {
        let oracle = Oracle::new();
        oracle.accepts("empty", [tar(), tar().dir("d").file("d/none", ""), tar()]);
        let twice = tar().dir("d").file("d/a", "1");
        oracle.accepts("repeated", [twice.clone(), tar().dir("d").file("d/.wh.a", "").file("d/b", "2"), twice]);
        oracle.accepts("deep", (0..127).map(|n| tar().file(format!("f{n}"), n.to_string()).file("top", n.to_string())));
    }

    fn damaged_archives() {
        let (oracle, whole) = (Oracle::new(), tar().file("first", "1").file("second", contents(1, 5000)));
        assert_eq!(oracle.compare("unterminated", &[Packing::Gzip.apply(&whole.clone().unterminated())]), None);
        let cut = oracle.compare("cut", &[Packing::Gzip.apply(&whole.clone().finish()[..3000])]);
        assert_contains(&cut.unwrap(), "\"second\": the layer ends inside this file");
        let wrong = oracle.compare("diff-id", &[Blob { diff_id: Digest::of(b"other"), ..whole.gzip() }]);
        assert_contains(&wrong.unwrap(), "wrong diff ID");
    }

    fn a_directory_of_100000_entries() {
        Oracle::new().accepts("wide", [(0..100_000).fold(tar().dir("d"), |tar, n| tar.file(format!("d/{}", n * 7919 % 100_003), ""))]);
    }

    fn a_file_over_4_gib() {
        const SIZE: u64 = (4 << 30) + 512 * 3;
        let mut head = tar();
        head.header(EntryType::Regular, b"big", b"", SIZE);
        let (zeros, mut diff_id, mut bytes) = (vec![0; 1 << 20], sha2::Sha256::new(), Vec::new());
        let zero_member = Packing::Gzip.apply(&zeros).bytes;
        let (head, end) = (head.unterminated(), [contents(5, 512 * 3), tar().file("after", "it").finish()].concat());
        for part in [&head].into_iter().chain(std::iter::repeat_n(&zeros, 4096)).chain([&end]) {
            diff_id.update(part);
            bytes.write_all(&if part.len() == zeros.len() { zero_member.clone() } else { Packing::Gzip.apply(part).bytes }).unwrap();
        }
        let oracle = Oracle::new();
        let reference = oracle.registry.publish("big", &[Blob { bytes, diff_id: Digest(diff_id.finalize().into()), ..tar().gzip() }]);
        let unpacked = oracle.unpacking.iter().map(|(containerd, _)| containerd.unpack_on("lazuli", &reference).unwrap());
        for root in unpacked.chain([oracle.daemon.mount(&reference)]) {
            let (file, mut tail) = (std::fs::File::open(root.join("big")).unwrap(), [1; 512 * 4]);
            assert_eq!(file.metadata().unwrap().len(), SIZE);
            file.read_exact_at(&mut tail, SIZE - 512 * 4).unwrap();
            assert_eq!(tail[..], [vec![0; 512], contents(5, 512 * 3)].concat());
            assert_eq!(std::fs::read(root.join("after")).unwrap(), b"it");
        }
        assert!(oracle.unpacking.iter().all(|(_, daemon)| daemon.metric("unpacked_layers_total") == 1));
    }

    /// `LAZULI_TEST_SEEDS=100..2000` tries others.
    fn random_stacks_match_the_oracle() {
        let seeds = std::env::var("LAZULI_TEST_SEEDS").unwrap_or("0..80".into());
        let [first, end] = <[u64; 2]>::try_from(Vec::from_iter(seeds.split("..").map(|n| n.parse().unwrap()))).unwrap();
        let oracle = Oracle::new();
        let accepted = (first..end).filter(|&seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let layers = Vec::from_iter((0..random.usize(1..5)).map(|_| random_layer(&mut random)));
            oracle.compare(&format!("seed{seed}"), &layers).is_none()
        });
        assert!(accepted.count() as u64 > (end - first) / 3, "too few stacks were valid to mean much");
    }
}
