//! The chart's rules and dashboard, against a real Prometheus.

use std::process::Command;
use std::time::Duration;

use lazuli_tests::cluster::{Cluster, PRIVATE, kubectl, object, try_kubectl};
use lazuli_tests::process::{Running, eventually, shell, throughout};
use serde_json::{Value, json};

use super::is_recorded;

const PROMETHEUS: &str = "127.0.0.1:9090";

/// The series that a query gives. It must be a valid one.
fn query(expression: &str) -> Vec<Value> {
    let mut curl = Command::new("curl");
    curl.args(["-s", &format!("http://{PROMETHEUS}/api/v1/query"), "--data-urlencode", &format!("query={expression}")]);
    let Ok(answer) = serde_json::from_slice::<Value>(&curl.output().unwrap().stdout) else { return Vec::new() };
    assert_eq!(answer["status"], "success", "{expression}: {answer}");
    answer["data"]["result"].as_array().unwrap().clone()
}

/// The targets that the Prometheus operator would make of this ServiceMonitor. Debian's Prometheus cannot find them itself.
fn scrape_configs(monitor: &Value) -> Vec<Value> {
    let selector = &monitor["spec"]["selector"]["matchExpressions"][0];
    let names = Vec::from_iter(selector["values"].as_array().unwrap().iter().map(|name| name.as_str().unwrap()));
    let slices = object(&format!(
        "-n lazuli endpointslices -l '{} in ({})'",
        selector["key"].as_str().unwrap(),
        names.join(",")
    ));
    let config = |slice: &Value| {
        let (port, pod) = (&slice["ports"][0], &slice["endpoints"][0]);
        let endpoint = monitor["spec"]["endpoints"].as_array()?.iter().find(|own| own["port"] == port["name"])?;
        let rules = endpoint["relabelings"].as_array().into_iter().flatten();
        let rules =
            rules.map(|rule| json!({ "source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"] }));
        let target = format!("{}:{}", pod["addresses"][0].as_str()?, port["port"]);
        Some(json!({
            "job_name": slice["metadata"]["labels"]["kubernetes.io/service-name"],
            "static_configs": [{ "targets": [target], "labels": { "__meta_kubernetes_pod_node_name": pod["nodeName"] } }],
            "relabel_configs": Vec::from_iter(rules),
        }))
    };
    slices["items"].as_array().into_iter().flatten().filter_map(config).collect()
}

e2e! {
    fn every_query_of_the_rules_and_the_dashboard_finds_its_series() {
        let cluster = Cluster::with_nodes(&["node1"]);
        let app = cluster.push(PRIVATE, "app");
        cluster.install("--set registry.password=wrong", &["node1"]);
        let is_ready = || object("-n lazuli deployment lazuli-watch")["status"]["readyReplicas"] == 1;
        eventually("the login is refused", || try_kubectl("-n lazuli logs deployment/lazuli-watch").is_some_and(|log| log.contains("unlisted")));
        throughout(Duration::from_secs(5), "the watcher is not ready", || !is_ready());
        cluster.helm("upgrade", "--set monitoring.dashboard=true --wait");
        assert!(is_ready());
        eventually("the first watcher has gone", || kubectl("-n lazuli get pods -o name").matches("lazuli-watch").count() == 1);

        let rendered = cluster.helm("template", "--set monitoring.rules=true --set monitoring.serviceMonitor=true -s templates/monitoring.yaml");
        let objects = Vec::from_iter(rendered.split("---\n").filter_map(|text| serde_norway::from_str::<Value>(text).ok()));
        let of_kind = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
        let rules = &of_kind("PrometheusRule")["spec"];
        std::fs::write(cluster.file("rules.json"), rules.to_string()).unwrap();
        eventually("both Services have a pod", || scrape_configs(of_kind("ServiceMonitor")).len() == 2);
        let config = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
            "rule_files": ["rules.json"],
            "scrape_configs": scrape_configs(of_kind("ServiceMonitor")),
        });
        std::fs::write(cluster.file("prometheus.json"), config.to_string()).unwrap();
        shell("promtool check config $CLUSTER/prometheus.json");
        let mut command = Command::new("prometheus");
        command.current_dir(cluster.file("")).args(["--config.file=prometheus.json", "--storage.tsdb.path=metrics", "--web.listen-address", PROMETHEUS]);
        let _prometheus = Running::logged(&mut command, &cluster.file("prometheus.log"));
        eventually("both are scraped", || query("up == 1").len() == 2);
        eventually("the image is indexed", || is_recorded(&cluster, "app").is_some());
        cluster.run_pod("first", "node1", &app, 1);

        let dashboard: Value = serde_json::from_str(&shell(r"kubectl -n lazuli get configmap lazuli-dashboard -o jsonpath='{.data.lazuli\.json}'")).unwrap();
        let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
        let mut expressions = Vec::from_iter(targets.map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")));
        for rule in rules["groups"][0]["rules"].as_array().unwrap() {
            let whole = rule["expr"].as_str().unwrap();
            assert_eq!(query(whole), [] as [Value; 0], "{whole} holds on a healthy cluster");
            // Without its comparison, each part has a series.
            expressions.extend(whole.split(" or ").map(|part| part.rsplitn(3, ' ').last().unwrap().to_owned()));
        }
        assert!(expressions.len() > 20, "{expressions:?}");
        for expression in expressions {
            eventually(&format!("{expression} has a series"), || !query(&expression).is_empty());
        }

        cluster.power("cut-power", "node1");
        eventually("the alert is raised", || !query(r#"ALERTS{alertname="LazuliDown", instance="node1"}"#).is_empty());
    }
}
