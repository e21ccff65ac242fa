//! The holes of sparse files cost neither time nor disk.

use std::os::unix::fs::FileExt;
use std::path::Path;

use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Tar};
use lazuli_tests::process::{drop_page_cache, succeed};
use lazuli_tests::registry::Registry;

use crate::snapshotter::Node;

const SIZE: u64 = 1 << 30;
const MIDDLE: u64 = SIZE / 2 + 5;
/// Room for the spans that the edges of the holes are in, and for the bitmap.
const LITTLE: u64 = 4 << 20;

/// A sparse file with four bytes in its middle, and then a small file.
fn layer() -> Blob {
    let records = Tar::default().pax("GNU.sparse.size", SIZE.to_string()).pax("GNU.sparse.numblocks", "1");
    records.pax("GNU.sparse.map", format!("{MIDDLE},4")).file("sparse", "data").file("after", "four").gzip()
}

#[track_caller]
fn check(root: &Path) {
    assert_eq!(std::fs::read(root.join("after")).unwrap(), b"four");
    let (file, mut bytes) = (std::fs::File::open(root.join("sparse")).unwrap(), vec![1; 600_000]);
    file.read_exact_at(&mut bytes, MIDDLE - 300_000).unwrap();
    assert!(bytes == [&[0; 300_000][..], b"data", &[0; 299_996]].concat());
    file.read_exact_at(&mut bytes[..5000], SIZE / 4).unwrap();
    assert!(bytes[..5000] == [0; 5000]);
}

e2e! {
    fn a_read_behind_a_sparse_file_and_a_prefetch_write_none_of_its_holes() {
        let (mut registry, mut daemon) = (Registry::start(), Daemon::shipped(""));
        let reference = registry.publish("app", &[layer()]);
        let root = daemon.mount(&reference);
        assert_eq!(std::fs::read(root.join("after")).unwrap(), b"four");
        assert!(daemon.cache_bytes() < LITTLE, "{}", daemon.cache_bytes());
        daemon.run(&["prefetch", "--pin", &reference]);
        daemon.unmount(&root);
        assert!(daemon.cache_bytes() < LITTLE, "{}", daemon.cache_bytes());

        registry.stop();
        daemon.restart();
        assert!(daemon.is_complete(&reference));
        let root = daemon.mount(&reference);
        check(&root);
        daemon.crash();
        drop_page_cache();
        check(&root);
        assert_eq!([daemon.fetched(), daemon.metric("failed_reads_total")], [0, 0]);
    }

    fn completing_an_image_writes_none_of_its_holes() {
        let mut node = Node::with("");
        let reference = node.registry.publish("app", &[layer()]);
        node.pull(&reference);
        succeed(&mut node.containerd.complete(&node.daemon, &reference));
        node.registry.stop();
        node.daemon.restart();
        assert_eq!(node.daemon.image(&reference)["complete"], true);
        assert!(node.daemon.cache_bytes() < LITTLE, "{}", node.daemon.cache_bytes());
        check(&node.daemon.mount(&reference));
    }
}
