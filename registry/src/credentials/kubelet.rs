//! The kubelet's credential-provider plugins, configured by the kubelet's own file.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{Credential, helper};
use crate::reference::split_port;
use crate::{Error, Result, text};

/// The values of the kubelet's two `--image-credential-provider-*` flags.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Providers {
    /// A `CredentialProviderConfig`, in YAML or JSON.
    pub config: PathBuf,
    /// The directory that holds the plugins.
    pub bin_dir: PathBuf,
}

#[derive(Deserialize)]
struct Config {
    providers: Vec<Provider>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Provider {
    name: String,
    match_images: Vec<String>,
    api_version: String,
    args: Option<Vec<String>>,
    env: Option<Vec<Variable>>,
}

#[derive(Deserialize)]
struct Variable {
    name: String,
    value: String,
}

impl Providers {
    pub(super) async fn read(&self, host: &str, name: &str, timeout: Duration) -> Result<Option<Credential>> {
        for provider in self.load()?.providers {
            if !provider.match_images.iter().any(|pattern| matches(pattern, host, name)) {
                continue;
            }
            let mut command = tokio::process::Command::new(self.bin_dir.join(&provider.name));
            command.args(provider.args.iter().flatten());
            command.envs(provider.env.iter().flatten().map(|variable| (&variable.name, &variable.value)));
            let request = serde_json::json!({
                "apiVersion": provider.api_version,
                "kind": "CredentialProviderRequest",
                "image": format!("{host}/{name}"),
            });
            let answer = helper::ask(command, request.to_string().as_bytes(), timeout).await?.unwrap_or_default();
            // Like the kubelet, prefer the pattern that sorts last: it is the most specific.
            let auths = answer["auth"].as_object().into_iter().flatten();
            if let Some((_, auth)) =
                auths.filter(|(pattern, _)| matches(pattern, host, name)).max_by_key(|(key, _)| *key)
            {
                let [user, password] = ["username", "password"].map(|key| auth[key].as_str().unwrap_or_default());
                return Ok(Credential::from_fields(user, password, "", "", ""));
            }
        }
        Ok(None)
    }

    fn load(&self) -> Result<Config> {
        let invalid = |cause: &str| Error::Invalid(format!("{}: {}", self.config.display(), text::escape(cause)));
        let file = text::read(&self.config)?.ok_or_else(|| invalid("no such file"))?;
        serde_norway::from_str(&file).map_err(|error| {
            // The parser's own message may quote a value from `env`.
            let line = error.location().map_or(1, |at| at.line());
            invalid(&format!("line {line}: this is not a valid CredentialProviderConfig"))
        })
    }
}

/// The kubelet's rule: a glob for each label of the host, the same port, and a prefix of the path.
fn matches(pattern: &str, host: &str, name: &str) -> bool {
    let pattern = pattern.rsplit("://").next().unwrap_or_default();
    let (pattern_host, prefix) = pattern.split_once('/').unwrap_or((pattern, ""));
    let ((globs, pattern_port), (labels, port)) = (split_port(pattern_host), split_port(host));
    pattern_port == port
        && name.starts_with(prefix)
        && globs.split('.').count() == labels.split('.').count()
        && globs.split('.').zip(labels.split('.')).all(|(glob, label)| text::glob(glob, label))
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_match_as_the_kubelets_do() {
        for (pattern, host, expected) in [
            ("*.dkr.ecr.*.example", "1.dkr.ecr.eu-1.example", true),
            ("*.example", "a.b.example", false),
            ("app*.example", "app2.example", true),
            ("r.example:5000/team", "r.example:5000", true),
            ("r.example", "r.example:5000", false),
            ("r.example/other", "r.example", false),
        ] {
            assert_eq!(super::matches(pattern, host, "team/app"), expected, "{pattern} {host}");
        }
    }
}
