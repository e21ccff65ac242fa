//! `lazuli watch`.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use lazuli_registry::manifest::{Descriptor, ImageIndex};
use lazuli_registry::{Digest, Document, artifact};
use lazuli_tests::daemon::Daemon;
use lazuli_tests::layer::{Blob, Files, Tar};
use lazuli_tests::process::{Running, assert_contains, eventually, fail, shell, show_on_failure, signal, succeed};
use lazuli_tests::proxy::{Fault, Proxy, Seen};
use lazuli_tests::registry::{Registry, free_port, index, lazuli};
use lazuli_tests::{RUNTIME, Scratch, setting};
use serde_json::{Value, json};

const SECRET: &str = "open-sesame";
/// Only notifications can have an effect.
const RARELY: [&str; 2] = ["--interval", "1h"];
const OFTEN: [&str; 2] = ["--interval", "200ms"];

type Headers<'a> = [(&'a str, &'a str)];

struct Watcher {
    address: String,
    process: Running,
    scratch: Scratch,
}

impl Watcher {
    fn start(repository: &str, flags: &[&str]) -> Self {
        let (address, scratch, mut command) = (format!("127.0.0.1:{}", free_port()), Scratch::default(), lazuli());
        command.args(["watch", repository, "--listen", &address]).args(flags).env("LAZULI_WATCH_SECRET", SECRET);
        let this = Self { process: Running::logged(&mut command, &scratch.path("log")), address, scratch };
        eventually("it has polled", || TcpStream::connect(&this.address).is_ok() && this.polls() > 0);
        this
    }

    /// A POST if there is a body. Returns the status and the answer.
    fn send(&self, path: &str, headers: &Headers<'_>, body: Option<String>) -> (u16, String) {
        lazuli_registry::install_crypto();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let url = format!("http://{}{path}", self.address);
        let request = body.map_or_else(|| client.get(&url), |body| client.post(&url).body(body));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        RUNTIME.block_on(async {
            let response = request.send().await.unwrap();
            (response.status().as_u16(), response.text().await.unwrap())
        })
    }

    fn metric(&self, name: &str) -> u64 {
        let (text, prefix) = (self.send("/metrics", &[], None).1, format!("lazuli_watch_{name} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).unwrap()
    }

    fn polls(&self) -> u64 {
        self.metric("polls_total{result=\"ok\"}") + self.metric("polls_total{result=\"failed\"}")
    }

    fn await_polls(&self, count: u64) {
        let before = self.polls();
        eventually("it has polled again", || self.polls() >= before + count);
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.scratch.path("log")).unwrap()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        show_on_failure(&self.scratch.path("log"));
    }
}

fn layers(seed: u64) -> [Blob; 1] {
    [Files::new(seed, 4, 50_000).tar().gzip()]
}

fn put(registry: &Registry, name: &str, tag: &str, document: &Document) -> Digest {
    RUNTIME.block_on(registry.remote(name).push_document(tag, document)).unwrap();
    document.descriptor.digest
}

fn push(registry: &Registry, name: &str, tag: &str, layers: &[Blob]) -> Digest {
    put(registry, name, tag, &Document::of(&registry.manifest(name, layers, json!({}))).unwrap())
}

fn has_index(registry: &Registry, name: &str, image: Digest) -> bool {
    RUNTIME.block_on(registry.remote(name).resolve(&artifact::tag(image))).unwrap().is_some()
}

/// The events of a single run, and whether it succeeded.
fn once(arguments: &[&str]) -> (Vec<Value>, bool) {
    let output = lazuli().args(["--json", "watch", "--once"]).args(arguments).output().unwrap();
    let lines = String::from_utf8(output.stdout).unwrap();
    (lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect(), output.status.success())
}

/// The tagged names of the images that have this event, in order.
fn subjects<'a>(events: &'a [Value], event: &str) -> Vec<&'a str> {
    let references =
        events.iter().filter(|line| line["event"] == event).map(|line| line["reference"].as_str().unwrap());
    references.map(|reference| reference.split(['/', '@']).rev().nth(1).unwrap()).collect()
}

/// Pushes the Debian image with skopeo, and asserts that it then mounts.
fn assert_becomes_lazy(registry: &Registry, watcher: &Watcher) {
    let reference = registry.push_layout("team/app", &setting("LAZULI_TEST_IMAGE"));
    let pushed = Instant::now();
    eventually("it is indexed", || watcher.log().contains(&format!("indexed {reference}@")));
    println!("lazy {:.1?} after the push", pushed.elapsed());
    let daemon = Daemon::start();
    assert_eq!(shell(&format!("chroot {:?} python3 -c 'print(6 * 7)'", daemon.mount(&reference))), "42\n");
    assert_eq!((watcher.metric("images_total{result=\"indexed\"}"), watcher.metric("pending_images")), (1, 0));
}

e2e! {
    fn a_pushed_image_becomes_lazy_by_polling() {
        let registry = Registry::start();
        let mut watcher = Watcher::start(&format!("{}/team/app", registry.host()), &["--interval", "1s"]);
        assert_becomes_lazy(&registry, &watcher);
        assert_eq!(watcher.send("/healthz", &[], None), (200, "ok\n".into()));
        signal(watcher.process.0.id(), rustix::process::Signal::TERM);
        assert!(watcher.process.0.wait().unwrap().success());
    }

    fn a_pushed_image_becomes_lazy_by_the_registry_s_own_notification() {
        let mut registry = Registry::start();
        let watcher = Watcher::start(&format!("{}/team/*", registry.host()), &RARELY);
        let endpoint = json!({
            "name": "lazuli", "url": format!("http://{}/", watcher.address), "headers": { "Authorization": [format!("Bearer {SECRET}")] },
            "timeout": "5s", "threshold": 5, "backoff": "1s",
        });
        registry.resume(&[("REGISTRY_NOTIFICATIONS_ENDPOINTS", json!([endpoint]).to_string())]);
        // The registry would repeat this one's notification for ever, and send no other.
        let foreign = push(&registry, "other/app", "1", &layers(1));
        assert_becomes_lazy(&registry, &watcher);
        assert!(!has_index(&registry, "other/app", foreign));
        assert_eq!(watcher.metric("notifications_total{result=\"accepted\"}"), 1, "its own pushes are ignored");
    }

    fn a_notification_that_comes_before_its_tag_is_followed_up() {
        let registry = Registry::start();
        let watcher = Watcher::start(&format!("{}/team/*", registry.host()), &RARELY);
        let notification = json!({ "repository": "team/app", "updated_tags": ["v1"] }).to_string();
        let before = watcher.polls();
        assert_eq!(watcher.send("/", &[("authorization", SECRET)], Some(notification)).0, 202);
        eventually("it has looked in vain", || watcher.polls() > before);
        let image = push(&registry, "team/app", "v1", &layers(1));
        eventually("it is indexed", || has_index(&registry, "team/app", image));
    }

    fn every_sender_s_notification_leads_to_the_watched_host_and_no_other() {
        let (registry, decoy) = (Registry::start(), Registry::start());
        let (decoy, watcher) = (Proxy::to(&decoy), Watcher::start(&format!("{}/team/app", registry.host()), &RARELY));
        let (host, basic, digest) = (&decoy.host, format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{SECRET}"))), Digest::of(b"ignored"));
        let harbor = json!({
            "resources": [{ "digest": digest, "tag": "v1", "resource_url": format!("{host}/team/app:v1") }],
            "repository": { "name": "app", "namespace": "team", "repo_full_name": "team/app", "repo_type": "private" },
        });
        let ecr = json!({
            "version": "0", "detail-type": "ECR Image Action", "source": "aws.ecr", "account": "123456789012", "region": "eu-west-1",
            "detail": { "result": "SUCCESS", "repository-name": "team/app", "image-digest": digest, "action-type": "PUSH", "image-tag": "v1" },
        });
        let (in_url, zot) = (format!("/?secret={SECRET}"), json!({ "name": "team/app", "reference": "v1", "digest": digest }));
        let senders: [(&str, &Headers<'_>, Value); 7] = [
            ("/", &[("authorization", SECRET)], json!({ "type": "PUSH_ARTIFACT", "occur_at": 1, "operator": "admin", "event_data": harbor })),
            ("/", &[("authorization", SECRET)], json!({ "specversion": "1.0", "id": "1", "source": "/projects/1", "type": "harbor.artifact.pushed", "data": harbor })),
            ("/", &[("authorization", &basic)], ecr),
            ("/", &[("authorization", &basic), ("ce-specversion", "1.0"), ("ce-type", "zotregistry.image.updated")], zot.clone()),
            ("/", &[("authorization", &basic)], json!({ "specversion": "1.0", "id": "1", "source": "zotregistry.dev", "type": "zotregistry.image.updated", "data": zot })),
            (&in_url, &[], json!({ "name": "app", "repository": "team/app", "namespace": "team", "docker_url": format!("{host}/team/app"), "updated_tags": ["v1"] })),
            (&in_url, &[], json!({ "callback_url": format!("http://{host}/hook"), "push_data": { "pusher": "ci", "tag": "v1" }, "repository": { "repo_name": "team/app" } })),
        ];
        for (seed, (path, headers, body)) in (0..).zip(senders) {
            let image = push(&registry, "team/app", "v1", &layers(seed));
            assert_eq!(watcher.send(path, headers, Some(body.to_string())).0, 202, "{body}");
            eventually("the moved tag is indexed", || has_index(&registry, "team/app", image));
        }
        assert!(decoy.take().is_empty());
    }

    fn a_bad_notification_is_refused_and_causes_no_request() {
        let registry = Registry::start();
        let proxy = Proxy::to(&registry);
        let watcher = Watcher::start(&format!("{}/team/*", proxy.host), &RARELY);
        proxy.take();
        let about = |name: &str| json!({ "repository": name, "updated_tags": ["v1"] }).to_string();
        let good = about("team/app");
        for (secret, body, status) in [
            ("", good.clone(), 401),
            ("Bearer open-sesam", good.clone(), 401),
            ("Basic !!!", good.clone(), 401),
            (SECRET, about("other/app"), 403),
            (SECRET, about("team/../other/app"), 403),
            (SECRET, about(&format!("{}/team/app", registry.host())), 403),
            (SECRET, good.clone() + &" ".repeat(1 << 20), 413),
            (SECRET, String::new(), 400),
            (SECRET, "[".repeat(100_000), 400),
            (SECRET, good[..20].into(), 400),
            (SECRET, json!({ "events": [{ "action": "push", "target": { "repository": "other/app", "tag": "v1" } }] }).to_string(), 200),
        ] {
            let (actual, answer) = watcher.send("/", &[("authorization", secret)], Some(body));
            assert!(actual == status && answer.starts_with("refused: "), "{actual} {answer}");
        }
        assert_eq!(watcher.metric("notifications_total{result=\"refused\"}"), 11);
        // Looks are taken in order, so any that those had caused would be here too.
        assert_eq!(watcher.send("/", &[("authorization", SECRET)], Some(about("team/last"))).0, 202);
        eventually("the good one is followed", || watcher.polls() >= 2);
        let paths = Vec::from_iter(proxy.take().into_iter().map(|seen| seen.path));
        assert!(!paths.is_empty() && paths.iter().all(|path| path.starts_with("/v2/team/last/")), "{paths:?}");
        assert_contains(&fail(lazuli().args(["watch", "127.0.0.1:1/app", "--listen", "127.0.0.1:0", "--secret-file", "/dev/null"])), "not empty");
    }

    fn a_poll_of_a_thousand_indexed_tags_costs_a_few_requests_and_some_heads() {
        let (registry, layers) = (Registry::start(), layers(1));
        let mut manifest = registry.manifest("app", &layers, json!({}));
        index(&registry.tag("app", &Document::of(&manifest).unwrap()));
        for number in 0..999 {
            manifest.annotations.insert("build".into(), number.to_string());
            let document = Document::of(&manifest).unwrap();
            registry.plant("app", &format!("v{number}"), &document);
            // The watcher goes by the name of an index's tag.
            registry.plant("app", &artifact::tag(document.descriptor.digest), &document);
        }
        let proxy = Proxy::to(&registry);
        let watcher = Watcher::start(&format!("{}/app", proxy.host), &OFTEN);
        watcher.await_polls(3);
        // Each poll begins with the first page of the tags.
        let (seen, is_first) = (proxy.take(), |seen: &Seen| seen.path.contains("/tags/list") && !seen.path.contains("last="));
        let costs = Vec::from_iter(seen.chunk_by(|_, next| !is_first(next)).filter(|poll| is_first(&poll[0])).map(|poll| {
            let heads = poll.iter().filter(|seen| seen.method == "HEAD").count();
            (poll.len() - heads, heads)
        }));
        println!("other requests and HEADs of each poll: {costs:?}");
        assert!(costs[..4].iter().all(|&(others, _)| others <= 3) && costs[..4].iter().map(|cost| cost.1).eq([1000, 101, 101, 101]));
        assert!(seen.iter().all(|seen| !seen.is_for_blob() && (seen.method == "HEAD" || !seen.path.contains("/manifests/"))));

        let moved = push(&registry, "app", "v500", &self::layers(2));
        eventually("a version that has moved is found in its turn", || has_index(&registry, "app", moved));
    }

    fn two_watchers_that_are_killed_at_random_leave_every_image_indexed_and_valid() {
        let (registry, scratch, mut random) = (Registry::start(), Scratch::default(), fastrand::Rng::with_seed(setting("LAZULI_TEST_SEED").parse().unwrap()));
        let (base, repository) = (Files::new(99, 20, 200_000).tar().gzip(), format!("{}/app", registry.host()));
        let images = Vec::from_iter((0..20).map(|seed| push(&registry, "app", &format!("v{seed}"), &[base.clone(), Files::new(seed, 9, 200_000).tar().gzip()])));
        let start = || Running::logged(lazuli().args(["watch", &repository]).args(OFTEN), &scratch.path("log"));
        let (mut watchers, mut kills) = ([start(), start()], 0);
        let pending = || images.iter().filter(|&&image| !has_index(&registry, "app", image)).count();
        while pending() > 0 {
            // They live ever longer, so that a slow machine gets done too.
            std::thread::sleep(Duration::from_millis(random.u64(..20 + 10 * kills)));
            (watchers[random.usize(..2)], kills) = (start(), kills + 1);
            assert!(kills < 150, "{} images have no index", pending());
        }
        println!("{kills} kills");
        assert!(kills >= 5);
        for image in images {
            succeed(lazuli().args(["verify", &format!("{repository}@{image}")]));
        }
    }

    fn a_single_run_takes_the_newest_first_and_leaves_out_what_it_should() {
        let registry = Registry::start();
        for (seed, (tag, created)) in (0..).zip([("v1", "2021"), ("v2", "2023"), ("v3", "2022"), ("test", "2024")]) {
            registry.push("team/app", &layers(seed));
            put(&registry, "team/app", tag, &registry.reconfigured("team/app", |config| config["created"] = format!("{created}-01-01T00:00:00.5Z").into()));
        }
        push(&registry, "team/tiny", "v1", &[Tar::default().file("a", "b").gzip()]);
        push(&registry, "other/app", "v1", &layers(1));
        let mut chart = registry.manifest("team/chart", &layers(1), json!({}));
        chart.config.media_type = "application/vnd.cncf.helm.config.v1+json".into();
        let chart = put(&registry, "team/chart", "v1", &Document::of(&chart).unwrap());
        push(&registry, "team/chart", &format!("sha256-{}.sig", chart.hex()), &layers(2));

        let pattern = format!("{}/team/*", registry.host());
        let (events, succeeded) = once(&[&pattern, "--tag", "v*", "--tag", "sha*", "--min-size", "10kB", "--jobs", "1"]);
        let mut skipped = subjects(&events, "skipped");
        skipped.sort_unstable();
        assert_eq!((subjects(&events, "indexed"), skipped, succeeded), (vec!["app:v2", "app:v3", "app:v1"], vec!["chart:v1", "tiny:v1"], true));
        assert_eq!(subjects(&once(&[&pattern, "--jobs", "1"]).0, "indexed"), ["app:test", "app:latest", "tiny:v1"]);
        assert!(subjects(&once(&[&pattern]).0, "indexed").is_empty());
        assert!(!once(&[&format!("{}/missing", registry.host())]).1);
    }

    fn an_index_repository_serves_a_registry_that_refuses_pushes_and_all_platforms() {
        let (registry, indexes) = (Registry::start(), Registry::start());
        registry.push("app", &layers(1));
        let entries = ["amd64", "arm64"].map(|architecture| {
            let document = registry.reconfigured("app", |config| config["architecture"] = architecture.into());
            put(&registry, "app", &document.descriptor.digest.to_string(), &document);
            Descriptor { platform: Some(format!("linux/{architecture}").parse().unwrap()), ..document.descriptor }
        });
        registry.tag("app", &Document::of(&ImageIndex::new(entries.to_vec())).unwrap());
        let (proxy, to) = (Proxy::to(&registry), format!("{}/indexes", indexes.host()));
        proxy.set(|seen| if ["GET", "HEAD"].contains(&seen.method.as_str()) { Fault::None } else { Fault::status(403) });
        let repository = format!("{}/app", proxy.host);
        let (events, succeeded) = once(&[&repository]);
        assert!(!succeeded && events[0]["message"].as_str().unwrap().contains("use --to"), "{events:?}");

        assert_eq!(subjects(&once(&[&repository, "--to", &to, "--platform", "linux/amd64"]).0, "indexed"), ["app:latest"]);
        for _ in 0..2 {
            assert_eq!(subjects(&once(&[&repository, "--to", &to]).0, "indexed"), ["app:latest"]);
            assert!(entries.iter().all(|entry| has_index(&indexes, "indexes", entry.digest)));
            proxy.take();
            assert_eq!((once(&[&repository, "--to", &to]), proxy.take().len()), ((Vec::new(), true), 2));
            // Retention takes one platform's index.
            indexes.delete_tags("indexes", &format!("*{}*", entries[1].digest.hex()));
        }
    }

    fn a_failing_image_holds_up_no_other_and_a_new_build_inherits() {
        let (registry, files) = (Registry::start(), Files::new(1, 40, 50_000));
        let broken = Blob { diff_id: Digest::of(b"wrong"), ..layers(9)[0].clone() };
        push(&registry, "app", "v9", &[broken]);
        let watcher = Watcher::start(&format!("{}/app", registry.host()), &[OFTEN[0], OFTEN[1], "--jobs", "1"]);
        let build = |number: u8| push(&registry, "app", "latest", &[files.tar().file("build", [number]).gzip()]);
        let (first, daemon) = (build(1), Daemon::with("trace_starts = true"));
        eventually("it is indexed", || has_index(&registry, "app", first));
        files.check(&daemon.mount(&registry.name("app")));
        daemon.run(&["record", &registry.name("app"), "--from-node"]);
        build(2);
        eventually("the next inherits", || watcher.log().contains("with an inherited recording"));
        eventually("it backs off", || watcher.log().contains("trying again in 1s 600ms"));
        assert_eq!(watcher.metric("failing_images"), 1);

        registry.delete_indexes("app");
        eventually("a deleted index is made again", || watcher.metric("images_total{result=\"indexed\"}") == 3);
    }

    fn tags_that_are_denied_hide_no_other_and_a_list_without_end_is_reported() {
        let registry = Registry::start();
        let images = Vec::from_iter((10..30).map(|number| push(&registry, "app", &format!("v{number}"), &layers(number))));
        let (proxy, quarantined) = (Proxy::to(&registry), format!("/manifests/{}", images[19]));
        proxy.set(move |seen| if seen.path.contains("/manifests/v1") || seen.path.contains(&quarantined) { Fault::status(403) } else { Fault::None });
        let repository = format!("{}/app", proxy.host);
        let watcher = Watcher::start(&repository, &OFTEN);
        eventually("the others are indexed", || images[10..19].iter().all(|&image| has_index(&registry, "app", image)));
        drop(watcher);

        proxy.set(|_| Fault::Reply(200, Some(("link", "</v2/app/tags/list?last=a>; rel=\"next\"".into())), "{}".into()));
        let (events, succeeded) = once(&[&repository]);
        assert!(!succeeded && events[0]["message"].as_str().unwrap().contains("has not ended"), "{events:?}");
    }

    fn a_rationed_registry_is_left_alone_for_as_long_as_it_asks() {
        let registry = Registry::start();
        let (proxy, image) = (Proxy::to(&registry), push(&registry, "app", "v1", &layers(1)));
        let (started, mut refusals) = (Instant::now(), 0);
        proxy.set(move |_| match started.elapsed() < Duration::from_secs(3) {
            true => {
                refusals += 1;
                Fault::Reply(if refusals > 2 { 400 } else { 429 }, Some(("retry-after", "3".into())), String::new())
            }
            false => Fault::None,
        });
        let watcher = Watcher::start(&format!("{}/app", proxy.host), &OFTEN);
        eventually("it is indexed", || has_index(&registry, "app", image));
        assert!(!watcher.log().contains("400"), "{}", watcher.log());
    }
}
