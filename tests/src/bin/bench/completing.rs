//! How long completing an image takes, and what it costs a container that starts meanwhile.

use lazuli_tests::containerd::Containerd;
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::Files;
use lazuli_tests::link::FAR;
use lazuli_tests::process::{Running, eventually, succeed};
use lazuli_tests::registry::{Registry, index, lazuli};

use crate::samples::seconds;
use crate::start::{DEFAULTS, daemon, download, over, push};
use crate::workload::{WORKLOADS, Workload};

/// What is being completed while a container starts.
#[derive(Clone, Copy, PartialEq)]
enum Completing {
    Nothing,
    /// As under Docker.
    ItsOwnImage,
    /// One that has no layer in common with it.
    Another,
}

pub fn measure(registry: &Registry) {
    index(&push(registry, "python", "python"));
    let plain = over(registry, FAR, &|host| seconds(|| download(host, "python")));
    let ours = over(registry, FAR, &|host| {
        let (daemon, image) = (daemon(), format!("{host}/python:latest"));
        let containerd = Containerd::using(&daemon);
        containerd.pull(&daemon, &image);
        seconds(|| drop(succeed(&mut containerd.complete(&daemon, &image))))
    });
    println!("\ncompleting python on the far link\n  plain download  {}", plain.describe());
    println!("  lazuli complete {}; ratio {:.2}", ours.describe(), ours.seconds() / plain.seconds());

    registry.publish("another", &[Files::new(1, 300, 1_000_000).tar().gzip()]);
    println!("a pull and a start through containerd on the far link, while completing");
    for workload in WORKLOADS.iter().filter(|workload| !workload.reads_all && !workload.is_optional) {
        let recorded = format!("{}-recorded", workload.name);
        [workload.name, &recorded].iter().for_each(|name| drop(index(&push(registry, name, workload.image))));
        succeed(lazuli().args(["record", &registry.name(&recorded), "--"]).args(workload.command));
        for name in [workload.name, &recorded] {
            let [alone, own, another] = [Completing::Nothing, Completing::ItsOwnImage, Completing::Another]
                .map(|completing| over(registry, FAR, &|host| start(host, name, workload, completing)));
            for (what, samples) in [("nothing", &alone), ("its own image", &own), ("another image", &another)] {
                println!(
                    "  {name:16} {what:14} {}; ratio {:.2}",
                    samples.describe(),
                    samples.seconds() / alone.seconds()
                );
            }
        }
    }
}

fn start(host: &str, name: &str, workload: &Workload, completing: Completing) -> f64 {
    let namespace = if completing == Completing::ItsOwnImage { "default" } else { "moby" };
    let daemon = Daemon::with(&format!("{DEFAULTS}\nsnapshotter.complete_namespaces = ['{namespace}']"));
    let (containerd, image, another) =
        (Containerd::using(&daemon), format!("{host}/{name}:latest"), format!("{host}/another:latest"));
    // Every case has this pull, which leaves connections open.
    containerd.pull(&daemon, &another);
    let mut command = (completing == Completing::Another)
        .then(|| Running::logged(&mut containerd.complete(&daemon, &another), &daemon.scratch.path("said")));
    eventually("it is at full speed", || command.is_none() || daemon.fetched() > 15_000_000);
    let time = seconds(|| {
        containerd.pull(&daemon, &image);
        containerd.ctr(&[&["run", "--rm", "--snapshotter", "lazuli", &image, "c"], workload.command].concat());
    });
    assert!(command.as_mut().is_none_or(|command| command.0.try_wait().unwrap().is_none()), "it ended too soon");
    time
}
