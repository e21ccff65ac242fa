//! Large files, read over several connections.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::unix::fs::FileExt;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Packing, Tar, contents};
use lazuli_tests::link::{CLOUD, Link};
use lazuli_tests::process::{eventually, shell};
use lazuli_tests::registry::Registry;
use rustix::fs::{Advice, fadvise};
use rustix::io::{ReadWriteFlags, preadv2};

use crate::READAHEAD;

/// So many that misses do not bring most of them before the file is recognised, even on a busy machine.
const PARTS: usize = 32;
/// No multiple of a page, so that readers meet within one.
const PART_SIZE: usize = 4_300_001;

e2e! {
    fn a_model_that_is_being_loaded_is_not_in_memory_twice() {
        let (registry, daemon, model) = (Registry::start(), Daemon::with(READAHEAD), contents(1, 320 << 20));
        // The layer stays incomplete, or its second copy would go for that reason.
        let layer = Tar::default().file("unread", contents(2, 20 << 20)).file("model", &model).finish();
        let file = File::open(daemon.mount(&registry.publish("model", &[Packing::Plain.apply(&layer)])).join("model")).unwrap();
        let mut bytes = vec![0; 32 << 20];
        for (part, expected) in model.chunks(bytes.len()).enumerate() {
            file.read_exact_at(&mut bytes, (part * expected.len()) as u64).unwrap();
            assert!(bytes == expected, "part {part}");
            // However slow the disk is, it keeps up.
            shell(&format!("sync {:?}/data/*", daemon.root));
        }
        let cache = File::open(daemon.root.join("data").read_dir().unwrap().next().unwrap().unwrap().path()).unwrap();
        // A look at one place would otherwise start a readahead that brings in the next.
        fadvise(&cache, 0, None, Advice::Random).unwrap();
        let is_resident = |step: &u64| preadv2(&cache, &mut [IoSliceMut::new(&mut [0])], (20 + 8 * step) << 20, ReadWriteFlags::NOWAIT).is_ok();
        crate::conformance::settle(daemon.pid());
        let resident = (0..40).rev().filter(is_resident).count();
        assert!(resident < 20, "{resident} of 40 places");
        assert!(!daemon.is_complete(&registry.name("model")));
    }

    fn a_large_file_that_is_read_out_of_order_arrives_whole_and_once() {
        let (registry, daemon, model) = (Registry::start(), Daemon::with(READAHEAD), contents(1, PARTS * PART_SIZE));
        registry.publish("model", &[Packing::Plain.apply(&Tar::default().file("model", &model).finish())]);
        let link = Link::to(registry.host(), CLOUD);
        let reference = format!("{}/model:latest", link.host);
        let file = File::open(daemon.mount(&reference).join("model")).unwrap();
        let check = |part: usize| {
            let mut bytes = vec![0; PART_SIZE];
            file.read_exact_at(&mut bytes, (part * PART_SIZE) as u64).unwrap();
            assert!(bytes == model[part * PART_SIZE..][..PART_SIZE], "part {part}");
        };
        std::thread::scope(|scope| {
            for reader in 0..4 {
                scope.spawn(move || (reader..PARTS).step_by(4).for_each(|rank| check(rank * 7 % PARTS)));
            }
        });
        eventually("the file is cached", || daemon.is_complete(&reference));
        assert_eq!((daemon.metric("duplicate_spans_total"), daemon.metric("failed_reads_total")), (0, 0));
        assert!(daemon.metric("fetched_bytes_total{cause=\"readahead\"}") > daemon.metric("fetched_bytes_total{cause=\"miss\"}"));
    }
}
