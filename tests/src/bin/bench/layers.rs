//! What the number of layers costs a mount.

use lazuli_tests::layer::{Tar, contents};
use lazuli_tests::link::NEAR;
use lazuli_tests::registry::Registry;

use crate::samples::seconds;
use crate::start::{daemon, over};

/// As many as a base image with some packages has.
const FILES: u64 = 12_000;

pub fn measure(registry: &Registry) {
    println!("\nmounting the same {FILES} files on the near link");
    let [few, many] = [2, 30].map(|count| {
        let layer = |position| {
            let files = (0..FILES).filter(|number| number % count == position);
            files
                .fold(Tar::default(), |tar, number| {
                    tar.file(format!("d{}/{number}", number / 500), contents(number, 2000))
                })
                .gzip()
        };
        let name = format!("layers-{count}");
        registry.publish(&name, &Vec::from_iter((0..count).map(layer)));
        let samples = over(registry, NEAR, &|host| {
            let daemon = daemon();
            seconds(|| drop(daemon.mount(&format!("{host}/{name}"))))
        });
        println!("  in {count:2} layers  {}", samples.describe());
        samples.seconds()
    });
    println!("  {:.3} s more", many - few);
}
