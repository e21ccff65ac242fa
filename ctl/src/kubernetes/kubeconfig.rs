//! Where the API server is, and how to log in to it: from a kubeconfig, or from a pod's service account.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::host::proxy::Proxies;

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const PLUGIN_TIMEOUT: Duration = Duration::from_secs(15);

/// The token and the key are secrets, so this type has no `Debug`.
#[derive(Default)]
pub struct Access {
    pub server: String,
    pub proxy: Option<String>,
    /// The hosts that are reached without it, in the form of `NO_PROXY`.
    pub no_proxy: Option<String>,
    /// In PEM. Without it, the system's authorities count.
    pub authorities: Option<Vec<u8>>,
    pub skips_verification: bool,
    /// A certificate and its key, in PEM.
    pub identity: Option<Vec<u8>>,
    pub token: Option<String>,
    pub expires: Option<SystemTime>,
}

impl Access {
    pub fn of_service_account() -> Result<Self> {
        let variable = |name| std::env::var(name).context("this is not a pod");
        let host = variable(super::HOST_VARIABLE)?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let directory = Path::new(SERVICE_ACCOUNT);
        Ok(Self {
            server: format!("https://{host}:{}", variable("KUBERNETES_SERVICE_PORT")?),
            authorities: Some(read(&directory.join("ca.crt"))?),
            token: Some(String::from_utf8(read(&directory.join("token"))?)?.trim().into()),
            ..Self::default()
        })
    }

    /// The variables in `environment` may name a proxy, and a plugin that the file names is run with them.
    pub async fn of_kubeconfig(file: &Path, environment: &[(String, String)]) -> Result<Self> {
        // The parser's own message could quote a secret.
        let config: Value =
            serde_norway::from_slice(&read(file)?).map_err(|_| anyhow!("{} is not YAML", file.display()))?;
        let entry = |kind: &str, name: &Value| {
            let list = config[format!("{kind}s")].as_array()?;
            list.iter().find(|entry| entry["name"] == *name).map(|entry| &entry[kind])
        };
        let lacks = |what| format!("{} lacks its current {what}", file.display());
        let context = entry("context", &config["current-context"]).with_context(|| lacks("context"))?;
        let cluster = entry("cluster", &context["cluster"]).with_context(|| lacks("cluster"))?;
        let user = entry("user", &context["user"]).with_context(|| lacks("user"))?;

        let directory = file.with_file_name("");
        let certificate = data(user, "client-certificate", &directory)?;
        let key = data(user, "client-key", &directory)?;
        let token = match user["tokenFile"].as_str() {
            Some(path) => Some(String::from_utf8(read(&directory.join(path))?)?.trim().into()),
            None => user["token"].as_str().map(String::from),
        };
        let own_proxy = cluster["proxy-url"].as_str().map(String::from);
        let proxies = Proxies::among(environment);
        let mut access = Self {
            server: cluster["server"].as_str().with_context(|| lacks("server"))?.trim_end_matches('/').into(),
            proxy: own_proxy.clone().or_else(|| proxies.get("HTTPS_PROXY")),
            no_proxy: if own_proxy.is_some() { None } else { proxies.get("NO_PROXY") },
            authorities: data(cluster, "certificate-authority", &directory)?,
            skips_verification: cluster["insecure-skip-tls-verify"] == true,
            identity: certificate.zip(key).map(|(certificate, key)| identity(&certificate, &key)),
            token,
            expires: None,
        };
        if user["exec"].is_object() {
            access.take(&run_plugin(&user["exec"], &directory, environment).await?);
        }
        Ok(access)
    }

    /// Takes over the `status` of a plugin's `ExecCredential`.
    fn take(&mut self, status: &Value) {
        self.token = status["token"].as_str().map(String::from).or(self.token.take());
        if let Some((certificate, key)) = status["clientCertificateData"].as_str().zip(status["clientKeyData"].as_str())
        {
            self.identity = Some(identity(certificate.as_bytes(), key.as_bytes()));
        }
        let expires = status["expirationTimestamp"].as_str();
        self.expires = expires.and_then(|time| humantime_serde::re::humantime::parse_rfc3339(time).ok());
    }
}

fn read(file: &Path) -> Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}

/// What a kubeconfig has under `KEY-data`, or in the file that `KEY` names.
fn data(table: &Value, key: &str, directory: &Path) -> Result<Option<Vec<u8>>> {
    if let Some(text) = table[format!("{key}-data")].as_str() {
        return BASE64_STANDARD.decode(text.trim()).map(Some).map_err(|_| anyhow!("{key}-data is not base64"));
    }
    table[key].as_str().map(|path| read(&directory.join(path))).transpose()
}

/// A kubelet that rotates its certificate has both parts in one file.
fn identity(certificate: &[u8], key: &[u8]) -> Vec<u8> {
    if certificate == key { key.into() } else { [certificate, b"\n", key].concat() }
}

async fn run_plugin(exec: &Value, directory: &Path, environment: &[(String, String)]) -> Result<Value> {
    let name = exec["command"].as_str().context("the kubeconfig's plugin has no command")?;
    let program = if name.contains('/') { directory.join(name) } else { PathBuf::from(name) };
    let request =
        json!({ "apiVersion": exec["apiVersion"], "kind": "ExecCredential", "spec": { "interactive": false } });
    let own_variables = exec["env"].as_array().into_iter().flatten();
    let mut command = tokio::process::Command::new(program);
    command
        .args(exec["args"].as_array().into_iter().flatten().filter_map(Value::as_str))
        .envs(environment.iter().cloned())
        .envs(own_variables.filter_map(|variable| variable["name"].as_str().zip(variable["value"].as_str())))
        .env("KUBERNETES_EXEC_INFO", request.to_string())
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let run = async {
        let output = tokio::time::timeout(PLUGIN_TIMEOUT, command.output()).await??;
        ensure!(output.status.success(), "it has failed ({})", output.status);
        let mut answer: Value = serde_json::from_slice(&output.stdout).map_err(|_| anyhow!("it printed no JSON"))?;
        answer.get_mut("status").map(Value::take).context("it printed no credential")
    };
    run.await.with_context(|| format!("cannot log in with {name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn load(user: &str) -> Result<Access> {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("both.pem"), "pair").unwrap();
        let text = format!(
            "current-context: b\ncontexts: [{{name: a}}, {{name: b, context: {{cluster: c, user: u}}}}]\n\
             clusters: [{{name: c, cluster: {{server: 'https://api/', certificate-authority-data: Y2E=}}}}]\n\
             users: [{{name: u, user: {user}}}]"
        );
        std::fs::write(directory.path().join("config"), text).unwrap();
        Access::of_kubeconfig(
            &directory.path().join("config"),
            &[("REGION", "north"), ("https_proxy", "p")].map(|(name, value)| (name.into(), value.into())),
        )
        .await
    }

    #[tokio::test]
    async fn each_way_in_which_a_kubelet_logs_in_is_understood() {
        let rotating = load("{client-certificate: both.pem, client-key: both.pem}").await.unwrap();
        assert_eq!((&*rotating.server, rotating.authorities.unwrap()), ("https://api", b"ca".to_vec()));
        assert_eq!(rotating.proxy.unwrap(), "p");
        assert_eq!(rotating.identity.unwrap(), b"pair");
        assert_eq!(load("{tokenFile: both.pem}").await.unwrap().token.unwrap(), "pair");

        let script =
            r#"echo "{\"status\": {\"token\": \"$REGION-$OWN\", \"expirationTimestamp\": \"1970-01-01T00:00:09Z\"}}""#;
        let plugin =
            json!({ "exec": { "command": "sh", "args": ["-c", script], "env": [{ "name": "OWN", "value": "x" }] } });
        let plugged = load(&plugin.to_string()).await.unwrap();
        assert_eq!(plugged.token.unwrap(), "north-x");
        assert_eq!(plugged.expires, Some(SystemTime::UNIX_EPOCH + Duration::from_secs(9)));

        let failure = load("{exec: {command: sh, args: [-c, 'echo secret']}}").await.err().unwrap();
        assert_eq!(format!("{failure:#}"), "cannot log in with sh: it printed no JSON");
    }
}
