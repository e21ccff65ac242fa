//! The commands that make and check indexes and packs, and what a node does with bad ones.

use std::process::Command;

use lazuli_registry::artifact::{Artifact, LAYER_INDEX, PACK};
use lazuli_registry::manifest::Descriptor;
use lazuli_registry::{Digest, Document};
use lazuli_tests::RUNTIME;
use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Packing, Tar};
use lazuli_tests::link::{CLOUD, Link, Shape};
use lazuli_tests::process::{assert_contains, eventually, fail, shell, succeed};
use lazuli_tests::proxy::{Fault, Proxy, Seen};
use lazuli_tests::registry::{Registry, index};
use serde_json::json;

/// Republishes the first layer's index, or the pack, changed after decompression.
fn republish(
    registry: &Registry,
    name: &str,
    mut artifact: Artifact,
    media_type: &str,
    change: impl FnOnce(&mut Vec<u8>),
) {
    let (remote, subject) = (registry.remote(name), registry.document(name).descriptor);
    let blob = if media_type == PACK { artifact.pack.as_mut().unwrap() } else { &mut artifact.layers[0].index };
    let mut bytes = zstd::decode_all(&RUNTIME.block_on(remote.blob(blob, u64::MAX)).unwrap()[..]).unwrap();
    change(&mut bytes);
    let bytes = zstd::encode_all(&bytes[..], 1).unwrap();
    *blob = Descriptor::of(media_type, &bytes);
    RUNTIME.block_on(remote.push_blob(blob.digest, bytes.into())).unwrap();
    RUNTIME.block_on(remote.push_artifact(&subject, &artifact)).unwrap();
}

pub fn artifact(registry: &Registry, name: &str) -> Artifact {
    RUNTIME.block_on(registry.remote(name).artifact(registry.document(name).descriptor.digest)).unwrap().unwrap()
}

pub fn tamper(registry: &Registry, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    republish(registry, name, artifact(registry, name), LAYER_INDEX, change);
}

/// Gives the newest image of a repository the index of its only earlier one, with another diff ID.
pub fn forge_diff_id(registry: &Registry, name: &str, diff_id: Digest) {
    let (_, earlier) = RUNTIME.block_on(registry.remote(name).artifacts(1)).unwrap().remove(0);
    republish(registry, name, earlier, LAYER_INDEX, |bytes| bytes[72..104].copy_from_slice(&diff_id.0));
}

fn replace(bytes: &mut [u8], old: &[u8], new: &[u8]) {
    let at = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes[at..][..new.len()].copy_from_slice(new);
}

pub fn recordable(registry: &Registry, files: &Files) -> String {
    let manifest = registry.manifest(
        "app",
        &[Tar::default().busybox().file("etc/host.conf", "multi on").gzip(), files.tar().gzip()],
        json!({ "Cmd": ["wc", "-c", "/data/3"] }),
    );
    let reference = registry.tag("app", &Document::of(&manifest).unwrap());
    index(&reference);
    reference
}

fn chroot(root: &std::path::Path, command: &[&str]) -> String {
    succeed(Command::new("/usr/sbin/chroot").arg(root).args(command).env("PATH", "/bin"))
}

e2e! {
    fn two_recorded_starts_share_a_layer_s_small_readahead_until_the_last_ends() {
        let (registry, daemon) = (Registry::start(), Daemon::with("background.quiet = '1m'"));
        let base = Files::new(1, 8, 400_001).tar().busybox().gzip();
        let roots = ["first", "second"].map(|name| {
            let reference = registry.publish(name, &[base.clone(), Tar::default().file(name, name).gzip()]);
            daemon.run(&["record", &reference, "--", "cat", &format!("/{name}")]);
            daemon.mount(&reference)
        });
        let base_mount = daemon.status()["mounts"][0]["layers"][1].take();
        let note = std::path::Path::new(base_mount.as_str().unwrap()).with_extension("readahead");
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", std::fs::read_to_string(&note).unwrap());
        let is_small = || std::fs::read_to_string(&setting).unwrap() == "16\n";
        eventually("both packs have landed", is_small);
        daemon.unmount(&roots[0]);
        lazuli_tests::process::throughout(std::time::Duration::from_secs(1), "the readahead is small", || note.exists());
        eventually("it has the size of a recorded start", is_small);
        daemon.unmount(&roots[1]);
        assert!(!note.exists());
    }

    fn indexing_is_deterministic_and_listed_as_a_referrer() {
        let (registry, layer) = (Registry::start(), Files::new(1, 8, 400_001).tar().gzip());
        let [first, second] = ["a", "b"].map(|name| index(&registry.push(name, std::slice::from_ref(&layer))));
        assert_eq!(first["index_digest"], second["index_digest"]);
        let tag = format!("sha256-{}", registry.document("a").descriptor.digest.hex());
        let referrers = RUNTIME.block_on(registry.remote("a").document(&tag)).unwrap().index().unwrap().unwrap();
        assert_eq!(referrers.manifests[0].digest.to_string(), first["index_digest"]);
    }

    fn another_oci_client_reads_the_index_and_the_pack() {
        use oci_client::client::{ClientConfig, ClientProtocol};
        use oci_client::secrets::RegistryAuth::Anonymous;

        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let reference = recordable(&registry, &Files::new(3, 8, 400_001));
        daemon.run(&["record", &reference]);
        let client = oci_client::Client::new(ClientConfig { protocol: ClientProtocol::Http, ..Default::default() });
        let named = |selector: &str| format!("{}/app{selector}", registry.host()).parse::<oci_client::Reference>().unwrap();
        RUNTIME.block_on(async {
            let (image, digest) = client.pull_image_manifest(&named(":latest"), &Anonymous).await.unwrap();
            let tag = named(&format!(":{}.lazuli", digest.replace(':', "-")));
            let (manifest, index_digest) = client.pull_image_manifest(&tag, &Anonymous).await.unwrap();
            assert_eq!(manifest.artifact_type.as_deref(), Some("application/vnd.lazuli.index.v1"));
            assert_eq!(manifest.subject.unwrap().digest, digest);
            let referrers = client.pull_referrers(&named(&format!("@{digest}")), None).await.unwrap();
            assert_eq!(Vec::from_iter(referrers.manifests.into_iter().map(|entry| entry.digest)), [index_digest]);

            let (mut indexed, mut packs) = (Vec::new(), 0);
            for blob in manifest.layers.iter().chain([&manifest.config]) {
                // The client checks each blob against its digest.
                let mut bytes = Vec::new();
                client.pull_blob(&tag, blob, &mut bytes).await.unwrap();
                match blob.media_type.as_str() {
                    LAYER_INDEX => indexed.push(format!("sha256:{}", erofs_blob::LayerIndex::decode(&bytes).unwrap().table.layer().digest)),
                    PACK => packs += usize::from(!erofs_blob::pack::Reader::open(&bytes[..]).unwrap().1.is_empty()),
                    _ => {}
                }
            }
            assert_eq!((indexed, packs), (Vec::from_iter(image.layers.into_iter().map(|layer| layer.digest)), 1));
        });
    }

    fn verify_finds_a_lie_and_a_node_refuses_a_foreign_device() {
        let (registry, daemon) = (Registry::start(), Daemon::start());
        let reference = registry.publish("app", &[Tar::default().file("honest", "text").gzip()]);
        daemon.run(&["verify", &reference]);
        tamper(&registry, "app", |bytes| replace(bytes, b"honest", b"hoaxes"));
        assert_contains(&fail(daemon.cli().args(["verify", &reference])), "describes other files");
        // The metadata is the last page, and its device tag starts at byte 1152.
        tamper(&registry, "app", |bytes| *bytes.iter_mut().nth_back(4095 - 1152).unwrap() ^= 1);
        assert_contains(&fail(daemon.cli().args(["mount", &reference]).arg(daemon.scratch.directory("m"))), "other features or devices");
        daemon.run(&["index", "--force", &reference]);
        daemon.run(&["verify", &reference]);
    }

    fn verify_blames_no_index_for_a_corrupt_download() {
        let (served, daemon) = (crate::Served::default(), Daemon::stopped(""));
        let manifest: serde_json::Value = serde_json::from_slice(&served.registry.document("app").bytes).unwrap();
        let (layer, mut left) = (manifest["layers"][0]["digest"].as_str().unwrap().to_owned(), 1..2);
        served.proxy.set(move |seen| if seen.path.contains(&layer) && left.next().is_some() { Fault::FlipBit } else { Fault::None });
        daemon.run(&["verify", &served.reference]);
    }

    fn converting_again_keeps_the_pack() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let (original, copy) = (recordable(&registry, &Files::new(3, 4, 1000)), registry.name("copy"));
        daemon.run(&["convert", &original, &copy]);
        daemon.run(&["record", &copy]);
        daemon.run(&["convert", &original, &copy]);
        assert!(artifact(&registry, "copy").pack.is_some());
    }

    fn a_converted_image_pulls_anywhere_and_its_index_is_enforced() {
        let (registry, daemon, containerd, files) = (Registry::start(), Daemon::start(), Containerd::plain(), Files::new(2, 8, 400_001));
        let (original, copy) = (registry.push("app", &[files.tar().file("honest", "").gzip(), Tar::default().file("top", "1").gzip()]), registry.name("copy"));
        daemon.run(&["convert", &original, &copy]);
        daemon.run(&["verify", &copy]);
        let config = |name| serde_json::from_slice::<serde_json::Value>(&registry.document(name).bytes).unwrap()["config"].take();
        assert_eq!(config("app"), config("copy"));
        let root = daemon.mount(&copy);
        files.read(&root, 7).unwrap();
        assert!(!daemon.is_complete(&copy));
        lazuli_tests::listing::assert_same(&root, &containerd.unpack(&copy).unwrap(), "converted");

        tamper(&registry, "copy", |bytes| replace(bytes, b"honest", b"hoaxes"));
        let fresh = Daemon::start();
        assert_contains(&fail(fresh.cli().args(["mount", &copy]).arg(fresh.scratch.directory("m"))), "not the one that the image's manifest binds");
    }

    fn many_small_indexes_come_in_one_request_unless_the_node_has_most_or_the_bundle_is_gone() {
        let (registry, files) = (Registry::start(), Files::new(1, 2, 5000));
        let layers = |top: &str| {
            let lower = (0..10).map(|number| Tar::default().file(number.to_string(), "lower").gzip());
            Vec::from_iter(lower.chain([files.tar().file("top", top).gzip()]))
        };
        let proxy = Proxy::to(&registry);
        let requests_to_mount = |daemon: &Daemon, top: &str| {
            proxy.take();
            let root = daemon.mount(&proxy.name("app"));
            let requests = proxy.take().iter().filter(|seen| seen.is_for_blob()).count();
            files.check(&root);
            assert_eq!((root.read_dir().unwrap().count(), std::fs::read(root.join("top")).unwrap()), (12, top.into()));
            daemon.unmount(&root);
            requests
        };
        let daemon = Daemon::start();
        registry.publish("app", &layers("first"));
        assert_eq!(requests_to_mount(&daemon, "first"), 1);
        registry.publish("app", &layers("second"));
        let bundle = artifact(&registry, "app").bundle().unwrap().digest.to_string();
        proxy.set(move |seen| if seen.path.contains(&bundle) { Fault::status(404) } else { Fault::None });
        assert_eq!(requests_to_mount(&daemon, "second"), 1);
        assert_eq!(requests_to_mount(&Daemon::start(), "second"), 12);
    }

    fn a_recorded_start_makes_no_ranged_request() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(3, 16, 400_001));
        let (reference, proxy) = (recordable(&registry, &files), Proxy::to(&registry));
        let first = daemon.run(&["record", &reference]);
        let merged = daemon.run(&["record", &reference, "--", "wc", "-c", "/data/12"]);
        assert!(merged["pages"].as_u64() >= first["pages"].as_u64().map(|pages| pages + 98));
        daemon.run(&["verify", &reference]);

        // The readers arrive before the pack does, and must wait for it.
        let pack = merged["pack"].as_str().unwrap().to_owned();
        proxy.set(move |seen| if seen.path.contains(&pack) { Fault::Delay(std::time::Duration::from_millis(100)) } else { Fault::None });
        let root = daemon.mount(&proxy.name("app"));
        [3, 12].into_iter().for_each(|number| files.read(&root, number).unwrap());
        // Neither recording has read this table of the C runtime.
        assert_eq!(std::fs::read(root.join("etc/host.conf")).unwrap(), b"multi on");
        let requests = Vec::from_iter(proxy.take().into_iter().filter(|seen| seen.path != "/v2/"));
        assert_eq!(requests.len(), 5, "two manifests, two indexes and the pack: {requests:#?}");
        assert!(daemon.fetched() < merged["pack_bytes"].as_u64().unwrap() + 10_000);
        assert_contains(&chroot(&root, &["wc", "-c", "/data/3"]), "400001");
        files.check(&root);
    }

    fn a_start_that_follows_its_pack_asks_the_daemon_for_nothing() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(3, 16, 400_001));
        let reference = recordable(&registry, &files);
        daemon.run(&["record", &reference, "--", "wc", "-l", "/data/3", "/data/4", "/data/9"]);
        let root = daemon.mount(&reference);
        let resident = || shell(&format!("cd {root:?}/data; fincore --noheadings --raw --output PAGES 3 4 9 10"));
        eventually("the recorded files are in the page cache", || resident().split_whitespace().eq(["98", "98", "98", "0"]));
        eventually("the preloader is gone", || !shell(&format!("ps --ppid {} -o args; true", daemon.pid())).contains("lazuli-preload"));
        let before = daemon.metric("kernel_requests_total");
        [3, 4, 9].into_iter().for_each(|number| files.read(&root, number).unwrap());
        assert_eq!(daemon.metric("kernel_requests_total"), before);
        files.check(&root);
    }

    fn a_start_that_strays_into_a_small_gap_of_its_recording_needs_no_request() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(3, 2, 12_000_000));
        let reference = recordable(&registry, &files);
        let around = "dd if=/data/1 bs=4096 count=300 | wc -c && dd if=/data/1 bs=4096 skip=316 | wc -c";
        let [first, again] = [(); 2].map(|()| daemon.run(&["record", &reference, "--", "sh", "-c", around]));
        assert_eq!(first["pages"], again["pages"], "spare pages were taken for recorded ones");
        daemon.run(&["verify", &reference]);

        let root = daemon.mount(&reference);
        eventually("the pack has landed", || shell(&format!("cat {:?}/images/*", daemon.root)).contains("\"loaded_pack\":\"sha256:"));
        files.read(&root, 1).unwrap();
        assert_eq!(daemon.metric("fetched_bytes_total{cause=\"miss\"}"), 0);
    }

    fn a_long_run_is_listed_in_the_pack_and_fetched_from_the_layer() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(3, 4, 17_000_000));
        let reference = recordable(&registry, &files);
        // The second reads its file's halves in the other order.
        let backwards = "dd if=/data/1 bs=1M skip=8 | wc -c && dd if=/data/1 bs=1M count=8 | wc -c";
        daemon.run(&["record", &reference]);
        let merged = daemon.run(&["record", &reference, "--", "sh", "-c", backwards]);
        assert!(merged["pages"].as_u64() > Some(2 * 17_000_000 / 4096) && merged["pack_bytes"].as_u64() < Some(2_000_000), "{merged}");
        daemon.run(&["verify", &reference]);

        let root = daemon.mount(&reference);
        eventually("both files have arrived", || daemon.image(&reference)["cached_bytes"].as_u64() >= merged["pages"].as_u64().map(|pages| pages * 4096));
        [1, 3].into_iter().for_each(|number| files.read(&root, number).unwrap());
        assert_eq!(daemon.metric("fetched_bytes_total{cause=\"miss\"}"), 0);
        assert!(daemon.image(&reference)["cached_bytes"].as_u64() < Some(3 * 17_000_000));
    }

    fn a_large_pack_comes_in_parts_for_as_long_as_the_registry_serves_ranges() {
        let noise = |_| Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(3_000_000));
        let (registry, files) = (Registry::start(), Files(Vec::from_iter((0..6).map(noise)).into()));
        let (reference, proxy) = (recordable(&registry, &files), Proxy::to(&registry));
        let recording = Daemon::stopped("").run(&["record", &reference, "--", "sh", "-c", "cat /data/* | wc -c"]);
        let is_pack = |pack: &serde_json::Value, path: &str| path.contains(pack.as_str().unwrap());
        // How the ranges are answered, after so many good answers.
        for (good, fault) in [(0, Fault::None), (0, Fault::IgnoreRange), (0, Fault::status(416)), (1, Fault::IgnoreRange)] {
            let has_ranges = matches!(fault, Fault::None);
            let (daemon, pack) = (Daemon::start(), recording["pack"].clone());
            let mut answers = std::iter::repeat_n(Fault::None, good).chain(std::iter::repeat(fault));
            proxy.set(move |seen| if seen.is_ranged() && is_pack(&pack, &seen.path) { answers.next().unwrap() } else { Fault::None });
            let root = daemon.mount(&proxy.name("app"));
            eventually("the pack has landed", || daemon.image(&proxy.name("app"))["cached_bytes"].as_u64() >= recording["pages"].as_u64().map(|pages| pages * 4096));
            files.check(&root);
            assert_eq!(recording["pack_bytes"], daemon.metric("fetched_bytes_total{cause=\"pack\"}"));
            let size = |range: &str| {
                let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
                Some(last.parse::<u64>().unwrap() + 1 - first.parse::<u64>().unwrap())
            };
            let sizes = Vec::from_iter(proxy.take().iter().filter(|seen| is_pack(&recording["pack"], &seen.path)).map(|seen| size(seen.header("range"))));
            let for_the_rest = sizes.iter().filter(|size| size.is_none_or(|size| size > 4 << 20)).count();
            assert_eq!(for_the_rest, usize::from(!has_ranges), "{sizes:?}");
        }
    }

    fn where_connections_start_slowly_a_small_pack_and_an_index_come_in_parts() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = |size| Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(size));
        let (registry, files) = (Registry::start(), Files(vec![noise(3_000_000)].into()));
        let manifest = registry.manifest("app", &[Tar::default().busybox().gzip(), files.tar().gzip()], json!({ "Cmd": ["wc", "-l", "/data/0"] }));
        let reference = registry.tag("app", &Document::of(&manifest).unwrap());
        index(&reference);
        let pack = Daemon::stopped("").run(&["record", &reference])["pack"].as_str().unwrap().to_owned();
        let (daemon, proxy) = (Daemon::start(), Proxy::to(&registry));
        // A round trip so long that a busy machine does not hide its pauses.
        let link = Link::to(proxy.host.clone(), Shape { round_trip: std::time::Duration::from_millis(150), ..CLOUD });
        let requests = |blob: &str| {
            let (ranged, plain): (Vec<_>, Vec<_>) = proxy.take().into_iter().filter(|seen| seen.path.contains(blob)).partition(Seen::is_ranged);
            (plain.len(), ranged.len())
        };
        files.check(&daemon.mount(&format!("{}/app", link.host)));
        assert_eq!(requests(&pack), (1, 7));
        assert_eq!(daemon.metric("fetched_bytes_total{cause=\"miss\"}"), 0);

        for fault in [Fault::None, Fault::IgnoreRange, Fault::status(416), Fault::FlipBit] {
            let names = (0..6000).fold(Tar::default(), |tar, _| tar.file(Digest::of(&noise(8)).hex(), ""));
            registry.publish("names", &[names.gzip()]);
            let (is_good, index) = (matches!(fault, Fault::None), artifact(&registry, "names").layers[0].index.digest.to_string());
            proxy.spoil(usize::MAX, fault);
            let root = daemon.mount(&format!("{}/names", link.host));
            assert_eq!(root.read_dir().unwrap().count(), 6000);
            daemon.unmount(&root);
            let (plain, ranged) = requests(&index);
            assert!(plain == usize::from(!is_good) && ranged > 1, "{plain} plain and {ranged} ranged requests");
        }
    }

    fn a_pack_that_lists_pages_outside_the_image_is_harmless() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(3, 4, 400_001));
        let reference = recordable(&registry, &files);
        daemon.run(&["record", &reference]);
        let (remote, mut artifact, mut forged) = (registry.remote("app"), artifact(&registry, "app"), Vec::new());
        let honest = RUNTIME.block_on(remote.blob(artifact.pack.as_ref().unwrap(), u64::MAX)).unwrap();
        let blob = erofs_blob::pack::Reader::open(&honest[..]).unwrap().1[0].blob;
        erofs_blob::pack::write_long_runs(&mut forged, &[erofs_blob::pack::Run { blob, pages: 0..u32::MAX }]).unwrap();
        forged.extend(honest);
        RUNTIME.block_on(remote.push_blob(artifact.pack.insert(Descriptor::of(PACK, &forged)).digest, forged.into())).unwrap();
        RUNTIME.block_on(remote.push_artifact(&registry.document("app").descriptor, &artifact)).unwrap();

        files.check(&daemon.mount(&reference));
        eventually("the list is found out", || daemon.log().contains("lists pages of another image"));
        assert_contains(&fail(daemon.cli().args(["verify", &reference])), "lists pages of another image");
    }

    fn a_pack_with_a_wrong_table_of_frames_is_harmless() {
        let (registry, files) = (Registry::start(), Files::new(3, 6, 6_000_000));
        let reference = recordable(&registry, &files);
        Daemon::stopped("").run(&["record", &reference, "--", "sh", "-c", "cat /data/* | wc -c"]);
        let (remote, mut artifact) = (registry.remote("app"), artifact(&registry, "app"));
        let honest = RUNTIME.block_on(remote.blob(artifact.pack.as_ref().unwrap(), u64::MAX)).unwrap();
        // The count of spare runs; the second frame's runs; its size; and an empty first frame before an endless second.
        for (at, bytes) in [(11, &[1][..]), (22, &[1]), (24, &[9, 0, 0, 0]), (16, &[0, 0, 0, 0, 1, 0, 0, 0, 255, 255, 255, 255])] {
            let (daemon, mut forged) = (Daemon::start(), honest.to_vec());
            forged[at..][..bytes.len()].copy_from_slice(bytes);
            RUNTIME.block_on(remote.push_blob(artifact.pack.insert(Descriptor::of(PACK, &forged)).digest, forged.into())).unwrap();
            RUNTIME.block_on(remote.push_artifact(&registry.document("app").descriptor, &artifact)).unwrap();
            let root = daemon.mount(&reference);
            eventually("the table is found out", || daemon.log().contains("going on without the pack"));
            files.check(&root);
            assert_contains(&fail(daemon.cli().args(["verify", &reference])), "its pack");
        }
    }

    fn the_snapshotter_streams_the_pack_from_the_pull_on() {
        let node = crate::snapshotter::Node::with("");
        // This client names no port, so the daemon tries each that a running command names, those of other tests too. Their
        // registries must not have the same image, with a pack of their own.
        let reference = recordable(&node.registry, &Files::new(u64::from(node.registry.port), 16, 400_001));
        let pack_bytes = node.daemon.run(&["record", &reference])["pack_bytes"].as_u64().unwrap();
        node.containerd.pull_like_nerdctl(&reference);
        assert_eq!(node.daemon.await_metric("fetched_bytes_total{cause=\"pack\"}", pack_bytes), pack_bytes);
        node.containerd.ctr(&["run", "--rm", "--snapshotter", "lazuli", &reference, "c"]);
        assert_eq!(node.daemon.metric("fetched_bytes_total{cause=\"miss\"}"), 0);
    }

    fn a_recording_ends_at_a_port_or_a_time_limit_and_a_failure_publishes_nothing() {
        let (registry, daemon) = (Registry::start(), Daemon::stopped(""));
        let reference = recordable(&registry, &Files::new(3, 4, 1000));
        assert_contains(&fail(daemon.cli().args(["record", &reference, "--", "cat", "/missing"])), "nothing was published");
        assert_eq!(artifact(&registry, "app").pack, None);
        assert_eq!(daemon.run(&["record", &reference, "--port", "8080", "--", "httpd", "-f", "-p", "8080"])["ended_by"], "port");
        assert_eq!(daemon.run(&["record", &reference, "--timeout", "500ms", "--", "sleep", "60"])["ended_by"], "time limit");
        index(&reference);
        assert!(artifact(&registry, "app").pack.is_some(), "indexing again dropped the pack");
    }

    fn a_wrong_or_stalled_pack_is_useless_but_harmless() {
        let (registry, files) = (Registry::start(), Files::new(3, 16, 400_001));
        let (reference, proxy, daemon) = (recordable(&registry, &files), Proxy::to(&registry), Daemon::start());
        let pack = daemon.run(&["record", &reference])["pack"].as_str().unwrap().to_owned();
        proxy.set(move |seen| if seen.path.contains(&pack) { Fault::Stall } else { Fault::None });
        let root = daemon.mount(&proxy.name("app"));
        files.check(&root);
        daemon.unmount(&root);
        eventually("the cache is empty", || daemon.run(&["gc"]).is_object() && daemon.status()["cache_bytes"] == 0);

        republish(&registry, "app", artifact(&registry, "app"), PACK, |bytes| replace(bytes, &files.0[3][200_000..200_024], b"wrong"));
        files.check(&daemon.mount(&reference));
        eventually("the pack is found out", || daemon.metric("check_failures_total") == 1);
        assert_contains(&fail(daemon.cli().args(["verify", &reference])), "its pack");
    }

    fn layers_are_read_side_by_side_and_a_large_one_in_parts_whatever_becomes_of_its_ranges() {
        let (registry, large) = (Registry::start(), Packing::Plain.apply(&Files::new(1, 2, 17_000_000).tar().finish()));
        let (proxy, small) = (Proxy::to(&registry), Tar::default().file("small", "text").gzip());
        let [large_digest, small_digest] = [&large, &small].map(|layer| Digest::of(&layer.bytes).to_string());
        registry.push("app", &[large, small]);
        let mut digests = Vec::new();
        for fault in [Fault::Delay(std::time::Duration::from_millis(200)), Fault::IgnoreRange, Fault::status(416), Fault::Cut, Fault::FlipBit] {
            let (is_good, mut answers) = (matches!(fault, Fault::Delay(_)), std::iter::repeat_n(Fault::None, 2).chain(std::iter::repeat(fault)));
            proxy.set(move |seen| if seen.is_ranged() { answers.next().unwrap() } else { Fault::None });
            digests.push(Daemon::stopped("").run(&["index", "--force", &proxy.name("app")])["images"][0]["index_digest"].take());
            let requests = Vec::from_iter(proxy.take().into_iter().filter(|seen| seen.path.contains(&large_digest) || seen.path.contains(&small_digest)));
            assert_eq!(requests.iter().filter(|seen| !seen.is_ranged()).count(), if is_good { 1 } else { 2 });
            assert!(!is_good || requests.len() == 10 && requests[9].is_ranged(), "the small layer waited for the large one");
        }
        assert!(digests.iter().all(|digest| *digest == digests[0]));
    }
}
