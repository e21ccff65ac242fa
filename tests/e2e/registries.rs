//! Registries that broke other lazy loaders, played by a proxy in front of the real one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use lazuli_registry::Document;
use lazuli_registry::manifest::{DOCKER_INDEX, DOCKER_MANIFEST, Descriptor, ImageIndex, Manifest, Platform};
use lazuli_tests::daemon::Daemon;
use lazuli_tests::hosted::Hosted;
use lazuli_tests::layer::{Files, Tar};
use lazuli_tests::link::NEAR;
use lazuli_tests::process::{Running, assert_contains, eventually, fail, throughout};
use lazuli_tests::proxy::{Fault, Proxy};
use lazuli_tests::registry::Registry;
use serde_json::json;

use crate::Served;

e2e! {
    fn at_a_hosted_registry_a_mount_logs_in_once_and_a_read_asks_only_the_storage() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(1, 20, 400_000));
        registry.publish("app", &[files.tar().gzip()]);
        let hosted = Hosted::new(&registry, NEAR);
        hosted.trust_in(&daemon);
        let root = daemon.mount(&format!("{}/app", hosted.host()));
        eventually("the layer and its windows are located", || daemon.metric("registry_requests_total") == 5);
        crate::conformance::settle(daemon.pid());
        let asked = hosted.front.take().into_iter().filter(|seen| seen.path != "/v2/");
        let kind = |path: &str| ["token", "latest", ".lazuli", "blobs"].into_iter().find(|kind| path.contains(kind)).unwrap();
        assert_eq!(Vec::from_iter(asked.map(|seen| kind(&seen.path))), ["latest", "token", "latest", ".lazuli", "blobs", "blobs", "blobs"]);
        files.check(&root);
        assert!(hosted.front.take().is_empty());
    }

    fn a_signed_redirect_is_remembered_and_renewed_and_gets_no_credentials() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let (storage, epoch) = (Proxy::to(&served.registry), Arc::new(AtomicUsize::new(0)));
        daemon.scratch.write("config.json", json!({ "auths": { &served.proxy.host: { "auth": "dTpw" } } }).to_string());
        daemon.write_hosts(&served.proxy.host, "[header]\nx-secret = 'hidden'");
        let (signing, checking, host) = (epoch.clone(), epoch.clone(), storage.host.clone());
        served.proxy.set(move |seen| match seen.header("authorization") {
            "Basic dTpw" if seen.path.contains("/blobs/") => {
                Fault::Reply(307, Some(("location", format!("http://{host}{}?signature={}", seen.path, signing.load(SeqCst)))), String::new())
            }
            "Basic dTpw" => Fault::None,
            _ => Fault::Reply(401, Some(("www-authenticate", "Basic realm=\"r\"".into())), String::new()),
        });
        storage.set(move |seen| match checking.load(SeqCst) {
            now if seen.method == "GET" && seen.path.ends_with(&format!("={now}")) => Fault::None,
            now => Fault::Reply([400, 401, 403][now % 3], Some(("www-authenticate", "Basic".into())), String::new()),
        });
        let root = daemon.mount(&served.reference);
        served.files.read(&root, 4).unwrap();
        served.proxy.take();
        served.files.read(&root, 15).unwrap();
        assert!(served.proxy.take().is_empty(), "the redirect was not remembered");
        for number in [0, 8, 12] {
            epoch.fetch_add(1, SeqCst);
            served.files.read(&root, number).unwrap();
        }
        let requests = storage.take();
        assert!(requests.iter().all(|seen| seen.header("authorization").is_empty() && seen.header("x-secret").is_empty()));
        assert!(requests.iter().all(|seen| !seen.header("range").contains(',')), "several ranges in one request");
        assert!(!daemon.log().contains("signature="));
    }

    fn a_server_that_ignores_ranges_is_read_once_for_all() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let root = daemon.mount(&served.reference);
        // The first answer comes when another has brought the whole layer.
        let (late, mut first) = (Duration::from_secs(1), 0..1);
        served.proxy.set(move |_| if first.next().is_some() { Fault::IgnoreRangeAfter(late) } else { Fault::IgnoreRange });
        std::thread::scope(|scope| {
            for number in 0..16 {
                let (files, root) = (&served.files, &root);
                scope.spawn(move || files.read(root, number).unwrap());
            }
        });
        eventually("the one stream has filled the blob", || daemon.is_complete(&served.reference));
        throughout(2 * late, "no span comes twice", || daemon.metric("duplicate_spans_total") == 0);
    }

    fn wrong_headers_and_broken_bodies_give_the_right_bytes() {
        let (served, daemon) = (Served::new(26, 1_000_001), Daemon::with("registry.stall_timeout = '500ms'"));
        let root = daemon.mount(&served.reference);
        let headers = |status, content_range, length| Fault::Headers { status, content_range, length };
        let faults = [
            headers(200, None, true),
            headers(200, None, false),
            headers(206, None, true),
            headers(206, None, false),
            headers(206, Some("bytes 0-9/10"), true),
            headers(206, Some("bytes 99999999999-0/*"), false),
            headers(206, Some("nonsense"), true),
            Fault::Reply(206, None, String::new()),
            Fault::Cut,
            Fault::Stall,
            Fault::status(500),
            Fault::status(416),
        ];
        for (number, fault) in faults.into_iter().enumerate() {
            served.proxy.take();
            served.proxy.spoil(3, fault);
            served.files.read(&root, 25 - 2 * number).unwrap();
            assert!(!served.proxy.take().is_empty(), "fault {number} was never met");
        }
    }

    fn retry_after_is_honoured_and_failure_is_not_sticky() {
        let (served, daemon) = (Served::default(), Daemon::with("read_deadline = '3s'"));
        let root = daemon.mount(&served.reference);
        served.proxy.spoil(2, Fault::Reply(429, Some(("retry-after", "1".into())), String::new()));
        let started = Instant::now();
        served.files.read(&root, 8).unwrap();
        assert!(started.elapsed() >= Duration::from_secs(1));

        served.proxy.take();
        served.proxy.set(|_| Fault::Reply(503, None, json!({ "errors": [{ "message": "down\u{1b}[2J" }] }).to_string()));
        assert_eq!(served.files.read(&root, 0).unwrap_err().raw_os_error(), Some(5), "EIO");
        assert!(served.proxy.take().len() < 120, "retries do not back off");
        assert!(daemon.log().contains("down") && !daemon.log().contains('\u{1b}'));
        served.proxy.set(|_| Fault::None);
        served.files.check(&root);
    }

    fn a_rate_limit_on_manifests_holds_up_no_read() {
        let (served, daemon) = (Served::default(), Daemon::with("read_deadline = '20s'"));
        let root = daemon.mount(&served.reference);
        let refusal = Fault::Reply(429, Some(("retry-after", "300".into())), String::new());
        served.proxy.set(move |seen| if seen.path.contains("/manifests/") { refusal.clone() } else { Fault::None });
        daemon.mount(&served.reference);
        assert!(daemon.metric("retries_total") > 0);
        served.files.check(&root);
    }

    fn a_layer_is_found_through_a_tag_list_of_several_pages() {
        let (served, daemon) = (Served::new(2, 1000), Daemon::start());
        let link = Some(("link", "</v2/app/tags/list?last=a>; rel=\"next\"".to_owned()));
        let first_page = Fault::Reply(200, link, json!({ "tags": ["a"] }).to_string());
        served.proxy.set(move |seen| if seen.path.ends_with("/tags/list") { first_page.clone() } else { Fault::None });
        let layer = lazuli_registry::Digest::of(&served.files.tar().gzip().bytes);
        assert_eq!(daemon.run(&["prefetch", &format!("{}/app@{layer}", served.proxy.host)])["cached_bytes"], 8192);
    }

    fn background_work_pauses_while_the_registry_is_unhealthy() {
        let (served, daemon) = (Served::default(), Daemon::with("background.enabled = true\nbackground.quiet = '100ms'"));
        served.proxy.spoil(usize::MAX, Fault::Reply(429, Some(("retry-after", "30".into())), String::new()));
        daemon.mount(&served.reference);
        eventually("background work is refused", || daemon.metric("retries_total") > 0);
        eventually("the requests under way have ended", || {
            served.proxy.take();
            std::thread::sleep(Duration::from_millis(300));
            served.proxy.take().is_empty()
        });
        throughout(Duration::from_secs(3), "it asks no more", || served.proxy.take().is_empty());
    }

    fn http_proxy_and_no_proxy_are_obeyed() {
        let (served, mut daemon) = (Served::default(), Daemon::stopped(""));
        daemon.prelude = format!("export HTTP_PROXY=http://{} NO_PROXY=direct.invalid", served.proxy.host);
        daemon.resume();
        // The name does not resolve, so only the proxy can serve it.
        daemon.write_hosts("registry.invalid", "server = 'http://registry.invalid'");
        served.files.check(&daemon.mount("registry.invalid/app"));
        served.proxy.take();
        served.files.check(&daemon.mount(&served.registry.name("app")));
        assert!(served.proxy.take().is_empty(), "loopback went through the proxy");
        daemon.write_hosts("direct.invalid", "server = 'http://direct.invalid'");
        let _mount = Running::spawn(daemon.cli().args(["mount", "direct.invalid/app"]).arg(daemon.scratch.directory("m")));
        eventually("the name fails to resolve", || daemon.log().contains("direct.invalid"));
        assert!(served.proxy.take().is_empty(), "NO_PROXY was ignored");
    }

    fn a_mount_keeps_its_digest_when_the_tag_moves_and_the_index_goes() {
        let (served, daemon) = (Served::default(), Daemon::start());
        let (root, newer) = (daemon.mount(&served.reference), Files::new(9, 2, 1000));
        served.registry.delete_tags("app", "sha256-*");
        served.registry.publish("app", &[newer.tar().gzip()]);
        newer.check(&daemon.mount(&served.reference));
        daemon.crash();
        served.files.check(&root);
    }

    fn every_linux_platform_is_indexed_and_no_layer_is_read_twice() {
        let (registry, daemon, files) = (Registry::start(), Daemon::start(), Files::new(5, 2, 1000));
        let entry = |platform: Platform, layers: &[_]| {
            let mut manifest = Manifest { media_type: Some(DOCKER_MANIFEST.into()), ..registry.manifest("multi", layers, json!({})) };
            manifest.layers.iter_mut().for_each(|layer| layer.media_type = "application/vnd.docker.image.rootfs.diff.tar.gzip".into());
            let document = Document::of(&manifest).unwrap();
            registry.tag("multi", &document);
            Descriptor { platform: Some(platform), ..document.descriptor }
        };
        let (shared, own) = (files.tar().gzip(), |text| Tar::default().file("arch", text).gzip());
        let attestation = lazuli_tests::layer::Packing::Plain.apply(b"{\"this is\": \"no tar\"}");
        let entries = vec![
            entry("linux/s390x".parse().unwrap(), &[shared.clone(), own("other")]),
            entry(Platform::host(), &[shared.clone(), own("host")]),
            entry(Platform { os: "unknown".into(), architecture: "unknown".into(), variant: None }, &[attestation]),
        ];
        let reference = registry.tag("multi", &Document::of(&ImageIndex { media_type: Some(DOCKER_INDEX.into()), ..ImageIndex::new(entries) }).unwrap());
        let layers_read = |flags: &[&str]| {
            let report = daemon.run(&[&["index", &reference], flags].concat());
            Vec::from_iter(report["images"].as_array().unwrap().iter().map(|image| image["layers_read"].as_u64().unwrap()))
        };
        assert_eq!(layers_read(&["--platform", "linux/s390x"]), [2]);
        assert_contains(&fail(daemon.cli().args(["mount", &reference]).arg(daemon.scratch.directory("m"))), "has no index; run `lazuli index");
        assert_eq!(layers_read(&[]), [0, 1]);
        assert_eq!(layers_read(&["--force"]), [2, 1]);
        assert_eq!(std::fs::read(daemon.mount(&reference).join("arch")).unwrap(), b"host");
        let by_digest = format!("{}/multi@{}", registry.host(), registry.document("multi").descriptor.digest);
        daemon.run(&["prefetch", "--pin", &by_digest]);
        daemon.run(&["unpin", &by_digest]);
    }

    fn plain_http_off_loopback_names_its_remedy_and_needs_no_certificates() {
        // The tests have a network of their own, to which this adds an address.
        lazuli_tests::process::shell("busybox ip address add 192.0.2.7/32 dev lo");
        let (mut registry, daemon) = (lazuli_tests::registry::Registry::start(), Daemon::stopped("timers.registry_patience = '100ms'"));
        registry.push("app", &[crate::snapshotter::base()]);
        registry.resume(&[("REGISTRY_HTTP_ADDR", format!(":{}", registry.port))]);
        let host = format!("192.0.2.7:{}", registry.port);
        let index = || {
            let mut command = daemon.cli();
            command.env("SSL_CERT_FILE", "/dev/null").env("SSL_CERT_DIR", daemon.scratch.directory("none"));
            command.env("NO_PROXY", "192.0.2.7").args(["index", &format!("{host}/app")]);
            command
        };
        daemon.write_hosts(&host, &format!("server = 'http://{host}'"));
        lazuli_tests::process::succeed(&mut index());
        std::fs::remove_dir_all(daemon.scratch.path("certs.d")).unwrap();
        assert_contains(&fail(&mut index()), &format!("server = \"http://{host}\""));
    }
}
