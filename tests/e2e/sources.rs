//! A layer can be read for as long as any repository that it came from has it, on every frontend.

use std::time::Duration;

use lazuli_registry::Digest;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Files, Packing};
use lazuli_tests::link::{FAR, Link, Shape};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;

use crate::Served;

e2e! {
    fn a_layer_is_read_from_its_start_once_its_index_is_collected() {
        let (served, daemon) = (Served::default(), Daemon::with("read_deadline = '20s'"));
        let root = daemon.mount(&served.reference);
        served.registry.delete_indexes("app");
        served.proxy.take();
        std::thread::scope(|scope| {
            for number in [15, 9, 12] {
                let (files, root) = (&served.files, &root);
                scope.spawn(move || files.read(root, number).unwrap());
            }
        });
        served.files.check(&root);
        assert_eq!(served.proxy.take().iter().filter(|seen| seen.is_for_blob() && !seen.is_ranged()).count(), 1);
    }

    fn a_layer_is_read_from_its_start_where_ranges_fail() {
        for fault in [Fault::status(500), Fault::status(416), Fault::status(400), Fault::FlipBit] {
            let (served, daemon) = (Served::new(6, 400_001), Daemon::with("read_deadline = '30s'"));
            served.proxy.spoil(usize::MAX, fault);
            served.files.read(&daemon.mount(&served.reference), 5).unwrap();
            daemon.run(&["prefetch", &served.reference]);
            assert_eq!(daemon.metric("failed_reads_total"), 0);
        }
    }

    fn a_stream_may_take_longer_than_the_deadline() {
        let (served, daemon) = (Served::default(), Daemon::with("read_deadline = '2s'\nmax_readahead = 0"));
        let slow = Shape { name: "slow", bytes_per_second: 400_000, round_trip: Duration::from_millis(2), ..FAR };
        let link = Link::to(served.registry.host(), slow);
        let root = daemon.mount(&format!("{}/app", link.host));
        // The read then misses right after cached pages.
        served.files.read(&root, 13).unwrap();
        served.registry.delete_indexes("app");
        (14..16).for_each(|number| served.files.read(&root, number).unwrap());
        assert!(link.delivered() > 2_000_000, "only {} bytes were needed", link.delivered());
        assert_eq!(daemon.metric("failed_reads_total"), 0);
    }

    fn an_outage_or_a_refusal_does_not_turn_a_read_into_a_download_of_the_layer() {
        for status in [503, 403] {
            let (served, daemon) = (Served::default(), Daemon::start());
            let root = daemon.mount(&served.reference);
            // The registry recovers just as a stream is tried for the second time.
            let mut streams = 0;
            served.proxy.set(move |seen| {
                streams += usize::from(seen.is_for_blob() && !seen.is_ranged() && streams < 2);
                if seen.is_for_blob() && streams < 2 { Fault::status(status) } else { Fault::None }
            });
            served.files.read(&root, 15).unwrap();
            assert!(daemon.image(&served.reference)["cached_bytes"].as_u64() < Some(2_000_000), "{status}");
        }
    }

    fn a_host_that_hangs_costs_its_timeout_once_however_many_sources_it_has() {
        let (registry, files) = (Registry::start(), Files::new(1, 8, 400_001));
        let (dead, daemon) = (Proxy::to(&registry), Daemon::with("read_deadline = '15s'\nregistry.stall_timeout = '3s'"));
        let root = daemon.mount(&registry.publish("live", &[files.tar().gzip()]));
        for name in ["a", "b", "c", "d", "e", "f"] {
            registry.publish(name, &[files.tar().gzip()]);
            daemon.mount(&dead.name(name));
        }
        registry.delete_indexes("live");
        dead.set(|_| Fault::Delay(Duration::from_secs(600)));
        files.read(&root, 7).unwrap();
        assert_eq!(daemon.metric("failed_reads_total"), 0);
    }

    fn the_layer_and_its_windows_may_come_from_different_repositories() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(1, 16, 400_001));
        let (layer, proxy) = (files.tar().gzip(), Proxy::to(&registry));
        let digest = Digest::of(&layer.bytes).to_string();
        let roots = ["a", "b"].map(|name| {
            registry.publish(name, std::slice::from_ref(&layer));
            daemon.mount(&proxy.name(name))
        });
        registry.delete_indexes("a");
        proxy.set(move |seen| if seen.path == format!("/v2/b/blobs/{digest}") { Fault::status(404) } else { Fault::None });
        files.read(&roots[1], 9).unwrap();
        assert!(!daemon.is_complete(&proxy.name("a")));
    }

    fn the_same_tar_under_any_other_compression_serves() {
        for packing in [Packing::Plain, Packing::GzipMembers, Packing::ZstdFrames] {
            let (registry, daemon, files) = (Registry::start(), Daemon::with("read_deadline = '20s'"), Files::new(1, 4, 400_001));
            let root = daemon.mount(&registry.publish("first", &[files.tar().gzip()]));
            daemon.unmount(&daemon.mount(&registry.publish("other", &[packing.apply(&files.tar().finish())])));
            // The node forgets that image, but not where it has seen the layer.
            daemon.run(&["gc"]);
            daemon.crash();
            registry.delete_repository("first");
            files.check(&root);
        }
    }
}
