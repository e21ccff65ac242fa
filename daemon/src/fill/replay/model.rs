//! One large file that does not compress, such as a model's weights, read in the ways that loaders read it.

use std::io::{Read, repeat};
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use erofs_blob::pack::Run;
use erofs_blob::{Hash, Layer, Table, byte_offset};
use sha2::{Digest, Sha256};

use super::simulation::{Cost, Simulation};
use super::trace::Trace;
use super::{CLOUD, FAR, MAX_READAHEAD, NEAR, replay};
use crate::fill::plan::guess::Tuning;
use crate::fill::plan::link::Estimate;

const KEY: Hash = Hash([0; 32]);
const TENSORS: u32 = 32;
/// 32 MiB.
const TENSOR_PAGES: u32 = 8192;
const PAGES: u32 = TENSORS * TENSOR_PAGES;
/// The kernel's usual readahead, and the time to copy it at 2 GB/s.
const READ_PAGES: u32 = 32;
const COPY_TIME: Duration = Duration::from_micros(64);

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut header = tar::Header::new_ustar();
    header.set_path("model").unwrap();
    header.set_size(byte_offset(PAGES));
    header.set_cksum();
    let (mut hasher, tensor) = (Sha256::new_with_prefix(header.as_bytes()), vec![0; 32 << 20]);
    (0..TENSORS).for_each(|_| hasher.update(&tensor));
    let digest = Hash(hasher.finalize().into());
    let layer = Layer { digest, size: 512 + byte_offset(PAGES), diff_id: digest };
    let tar = header.as_bytes().chain(repeat(0).take(byte_offset(PAGES)));
    erofs_blob::scan(layer, tar, std::io::sink()).unwrap().table
});

fn trace(reads: impl IntoIterator<Item = Range<u32>>) -> Trace {
    let starts = reads.into_iter().flat_map(|pages| pages.step_by(READ_PAGES as usize));
    let reads = starts.map(|start| (COPY_TIME, Run { blob: KEY, pages: start..start + READ_PAGES }));
    Trace { tables: [(KEY, TABLE.clone())].into(), predicted: Vec::new(), reads: reads.collect() }
}

fn load(reads: impl IntoIterator<Item = Range<u32>>, link: Estimate) -> Cost {
    replay(&trace(reads), link, MAX_READAHEAD, Tuning::default())
}

#[track_caller]
fn assert_fills_the_link(cost: Cost, link: Estimate) {
    let ratio = cost.time.div_duration_f64(link.transfer_time(byte_offset(PAGES)));
    println!("{ratio:.2} times the link's time: {cost:?}");
    assert!(ratio < 1.2 && cost.duplicate_spans == 0);
}

#[test]
fn a_reader_in_order_fills_every_link() {
    for link in [FAR, NEAR, CLOUD] {
        assert_fills_the_link(load(std::iter::once(0..PAGES), link), link);
    }
}

#[test]
fn four_readers_fill_the_cloud_link() {
    let turns = (0..PAGES / 4).step_by(READ_PAGES as usize);
    let starts = turns.flat_map(|offset| (0..4).map(move |rank| rank * PAGES / 4 + offset));
    assert_fills_the_link(load(starts.map(|start| start..start + READ_PAGES), CLOUD), CLOUD);
}

#[test]
fn a_prefetch_fills_every_link_and_stops_adding_connections_that_do_not_help() {
    let trace = trace([]);
    for (link, connections) in [(FAR, 4..=8), (NEAR, 4..=8), (CLOUD, 6..=16)] {
        let mut simulation = Simulation::new(&trace, link, MAX_READAHEAD, Tuning::default());
        simulation.prefetch(KEY);
        assert_fills_the_link(simulation.cost, link);
        assert!(connections.contains(&simulation.cost.connections));
    }
}

#[test]
fn a_reader_that_jumps_between_tensors_fills_every_link() {
    for (link, size) in [(FAR, TENSOR_PAGES), (CLOUD, TENSOR_PAGES), (CLOUD, TENSOR_PAGES / 8)] {
        let starts = (0..PAGES / size).map(|rank| rank * 37 % (PAGES / size) * size);
        assert_fills_the_link(load(starts.map(|start| start..start + size), link), link);
    }
}

#[test]
fn reading_a_part_of_a_large_file_fetches_a_part() {
    let scattered = |count| {
        (0..count).map(|rank| rank * 7919 % (PAGES / READ_PAGES) * READ_PAGES).map(|start| start..start + READ_PAGES)
    };
    for link in [FAR, CLOUD] {
        let [tensor, few] =
            [load(std::iter::once(0..TENSOR_PAGES), link), load(scattered(20), link)].map(|cost| cost.bytes);
        println!("{tensor} bytes for one tensor, {few} for twenty places");
        assert!(tensor < 5 * byte_offset(TENSOR_PAGES) && few < byte_offset(PAGES) / 10);
    }
}

#[test]
fn reading_the_same_part_again_pays_for_nothing_more() {
    let cost = load(std::iter::repeat_n(0..TENSOR_PAGES, 200), CLOUD);
    assert!(cost.bytes < 9 * byte_offset(TENSOR_PAGES), "{cost:?}");
}
