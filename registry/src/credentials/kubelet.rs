//! The kubelet's logins: its credential-provider plugins, configured by its own file, and its reading of a pull secret.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join_all;
use serde::Deserialize;

use super::{Credential, helper};
use crate::reference::split_port;
use crate::{Error, Repository, Result, registry_of, text};

/// The values of the kubelet's two `--image-credential-provider-*` flags.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Providers {
    /// A `CredentialProviderConfig`, in YAML or JSON, or a directory of them.
    pub config: PathBuf,
    /// The directory that holds the plugins.
    pub bin_dir: PathBuf,
}

#[derive(Deserialize)]
struct Config {
    providers: Vec<Plugin>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plugin {
    /// In the file a name, and afterwards the path of the program.
    name: PathBuf,
    match_images: Vec<String>,
    api_version: String,
    args: Option<Vec<String>>,
    env: Option<Vec<Variable>>,
    token_attributes: Option<TokenAttributes>,
}

#[derive(Deserialize)]
struct Variable {
    name: String,
    value: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TokenAttributes {
    require_service_account: Option<bool>,
}

/// The logins that a pull secret has for a repository, the most specific first. `json` is in the form of Docker's
/// `config.json`, or of the `.dockercfg` before it.
pub fn logins_in_pull_secret(json: &[u8], repository: &Repository) -> Vec<Credential> {
    let config: serde_json::Value = serde_json::from_slice(json).unwrap_or_default();
    matching_logins(config.get("auths").unwrap_or(&config), repository.host(), repository.name())
}

fn matching_logins(by_pattern: &serde_json::Value, host: &str, name: &str) -> Vec<Credential> {
    let mut logins: Vec<_> = by_pattern.as_object().into_iter().flatten().collect();
    logins.retain(|(pattern, _)| matches(pattern, host, name));
    // Like the kubelet, begin with the pattern that sorts last: it is the most specific.
    logins.sort_by_key(|(pattern, _)| Reverse(pattern.rsplit("://").next()));
    let credentials = logins.into_iter().filter_map(|(_, login)| {
        let [user, password, auth] =
            ["username", "password", "auth"].map(|key| login[key].as_str().unwrap_or_default());
        Credential::from_fields(user, password, auth, "", "")
    });
    credentials.collect()
}

impl Providers {
    /// What each plugin that matches says, when it is run with these further variables.
    #[doc(hidden)]
    pub async fn logins(
        &self,
        repository: &Repository,
        environment: &[(String, String)],
        timeout: Duration,
    ) -> Vec<Result<Vec<Credential>>> {
        let (host, name) = (repository.host(), repository.name());
        match self.plugins(host, name) {
            Ok(plugins) => join_all(plugins.iter().map(|plugin| plugin.ask(host, name, environment, timeout))).await,
            Err(error) => vec![Err(error)],
        }
    }

    /// Those that the kubelet would ask about this repository, for a pod with no service account.
    pub(super) fn plugins(&self, host: &str, name: &str) -> Result<Vec<Plugin>> {
        let mut plugins = Vec::new();
        for file in self.files() {
            plugins.extend(load(&file)?.providers);
        }
        plugins.retain(|plugin| {
            plugin.match_images.iter().any(|pattern| matches(pattern, host, name))
                && plugin.token_attributes.as_ref().is_none_or(|token| token.require_service_account != Some(true))
        });
        Ok(plugins.into_iter().map(|plugin| Plugin { name: self.bin_dir.join(&plugin.name), ..plugin }).collect())
    }

    fn files(&self) -> Vec<PathBuf> {
        let Ok(listing) = self.config.read_dir() else { return vec![self.config.clone()] };
        let is_config =
            |file: &PathBuf| file.extension().is_some_and(|end| end == "json" || end == "yaml" || end == "yml");
        let mut files: Vec<_> = listing.flatten().map(|entry| entry.path()).filter(is_config).collect();
        files.sort();
        files
    }
}

fn load(file: &Path) -> Result<Config> {
    let invalid = |cause: &str| Error::Invalid(format!("{}: {}", file.display(), text::escape(cause)));
    serde_norway::from_str(&text::read(file)?.ok_or_else(|| invalid("no such file"))?).map_err(|error| {
        // The parser's own message may quote a value from `env`.
        let line = error.location().map_or(1, |at| at.line());
        invalid(&format!("line {line}: this is not a valid CredentialProviderConfig"))
    })
}

impl Plugin {
    pub(super) async fn ask(
        &self,
        host: &str,
        name: &str,
        environment: &[(String, String)],
        timeout: Duration,
    ) -> Result<Vec<Credential>> {
        let mut command = tokio::process::Command::new(&self.name);
        command.args(self.args.iter().flatten()).envs(environment.iter().cloned());
        for Variable { name, value } in self.env.iter().flatten() {
            command.env(name, value.as_deref().unwrap_or_default());
        }
        let request = serde_json::json!({
            "apiVersion": self.api_version,
            "kind": "CredentialProviderRequest",
            "image": format!("{host}/{name}"),
        });
        let answer = helper::ask(command, request.to_string().as_bytes(), timeout).await?.unwrap_or_default();
        Ok(matching_logins(&answer["auth"], host, name))
    }
}

/// The kubelet's rule: a glob for each label of the host, the same port, and a prefix of the path.
fn matches(pattern: &str, host: &str, name: &str) -> bool {
    let pattern = pattern.rsplit("://").next().unwrap_or_default();
    let (pattern_host, prefix) = pattern.split_once('/').unwrap_or((pattern, ""));
    let prefix = ["v1/", "v2/"].iter().find_map(|root| prefix.strip_prefix(root)).unwrap_or(prefix);
    let ((globs, pattern_port), (labels, port)) = (split_port(registry_of(pattern_host)), split_port(host));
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
            ("https://r.example/v2/team", "r.example", true),
            ("https://index.docker.io/v1/", "docker.io", true),
            ("r.example/other", "r.example", false),
        ] {
            assert_eq!(super::matches(pattern, host, "team/app"), expected, "{pattern} {host}");
        }
    }

    #[test]
    fn a_pull_secret_gives_only_the_logins_for_the_repository() {
        let users = |json: &str| {
            let logins = super::logins_in_pull_secret(json.as_bytes(), &"r.example/team/app".parse().unwrap());
            Vec::from_iter(logins.into_iter().map(|login| match login {
                crate::Credential::Password(user, _) => user,
                _ => panic!("the kubelet knows only passwords"),
            }))
        };
        let entries = r#"{"https://r.example": {"username": "host", "password": "p"}, "other.example": {"auth": "eDpw"},
            "r.example/team": {"auth": "dGVhbTpw"}, "r.example/else": {"auth": "eDpw"}, "*.example": {}}"#;
        assert_eq!(users(entries), ["team", "host"]);
        assert_eq!(users(&format!(r#"{{"auths": {entries}}}"#)), ["team", "host"]);
        assert!(users("[1").is_empty() && users(r#"{"auths": 3}"#).is_empty());
    }
}
