//! The scripts that prepare and run the tests.

use std::process::Command;

use lazuli_tests::process::succeed;
use lazuli_tests::{Scratch, checkout};

/// The entries of Debian's lists for one kernel release, with those of these kinds of image.
fn release(number: u32, images: &[&str]) -> String {
    let entry = |name: String, depends: String| {
        format!("Package: linux-{name}\nVersion: 6.12.{number}-1~deb12u1\nDepends: {depends}\n\n")
    };
    let release = format!("6.12.{number}+deb12");
    let support = format!("linux-headers-{release}-common (= 6.12.{number}-1~deb12u1), linux-kbuild-{release}, gcc-12");
    let mut entries = vec![
        entry("source-6.12".into(), "xz-utils".into()),
        entry(format!("headers-{release}-amd64"), support.clone()),
        entry(format!("headers-{release}-cloud-amd64"), support),
        entry(format!("headers-{release}-common"), "libc6".into()),
        entry(format!("kbuild-{release}"), "libc6".into()),
    ];
    entries.extend(images.iter().map(|suffix| entry(format!("image-{release}-{suffix}"), "kmod".into())));
    entries.concat()
}

/// The image package of each release that the virtual machine could use.
fn images_chosen_from(lists: &str) -> Vec<String> {
    let scratch = Scratch::default();
    let lists = std::fs::File::open(scratch.write("lists", lists)).unwrap();
    let releases = succeed(Command::new(checkout("tests/vm/kernel-releases")).arg("6.12").stdin(lists));
    releases.lines().map(|line| line.split([' ', '=']).nth(1).unwrap().replace("linux-image-6.12.", "")).collect()
}

e2e! {
    fn a_kernel_is_found_on_the_day_that_its_image_is_not_yet_signed() {
        // The metapackage and the signed image are still those of a release whose headers are gone.
        let stale = "Package: linux-image-6.12-amd64\nVersion: 6.12.99-1~deb12u1\nDepends: linux-image-6.12.99+deb12-amd64\n\n\
            Package: linux-image-6.12.99+deb12-amd64\nVersion: 6.12.99-1~deb12u1\n\n";
        let lists = [stale, &release(100, &["amd64-unsigned", "cloud-amd64-unsigned"]), &release(98, &["amd64"]), &release(101, &[])];
        assert_eq!(images_chosen_from(&lists.concat()), ["100+deb12-amd64-unsigned", "98+deb12-amd64"]);
        assert_eq!(images_chosen_from(stale), [""; 0]);
    }
}
