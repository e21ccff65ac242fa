//! Large files, read over several connections.

use std::fs::File;
use std::os::unix::fs::FileExt;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Packing, Tar, contents};
use lazuli_tests::link::{CLOUD, Link};
use lazuli_tests::process::eventually;
use lazuli_tests::registry::Registry;

use crate::READAHEAD;

const PARTS: usize = 16;
/// No multiple of a page, so that readers meet within one.
const PART_SIZE: usize = 4_300_001;

e2e! {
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
