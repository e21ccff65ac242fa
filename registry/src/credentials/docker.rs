//! Docker's `config.json`, the files in the same form that podman, buildah and skopeo write, and the helpers they name.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::{Credential, CredentialSource, helper};
use crate::{Error, Result, registry_of, text};

/// The name under which Docker keeps the login to its own registry.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";
/// Holds the text of a `config.json`. GitLab's runners and Docker read it.
const VARIABLE: &str = "DOCKER_AUTH_CONFIG";
/// Docker's file before `config.json`. It holds only what is now under `auths`.
const LEGACY_FILE: &str = ".dockercfg";

/// How well a key in such a file fits a repository, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It names another path on the same host. Docker ignores a key's path, so it may still be meant.
    OtherPath,
    /// It names the host, or with this many bytes a namespace or the repository.
    Path(usize),
}

/// The sources that the files give for one repository.
pub struct Logins {
    /// The most specific first, and otherwise in the order of the files.
    pub fitting: Vec<CredentialSource>,
    pub for_other_paths: Vec<CredentialSource>,
}

pub fn logins(docker_config: &Path, host: &str, name: &str) -> Logins {
    let variable = std::env::var(VARIABLE).ok().filter(|text| !text.trim().is_empty()).map(|text| {
        let parsed = serde_json::from_str(&text).map_err(|error| Error::Invalid(format!("{VARIABLE}: {error}")));
        (VARIABLE.to_owned(), parsed)
    });
    let files = files(docker_config).into_iter().filter_map(|file| {
        let config = text::read_json(&file).transpose()?.map(|config| match field(&config, "auths") {
            Value::Null if file.ends_with(LEGACY_FILE) => serde_json::json!({ "auths": config }),
            _ => config,
        });
        Some((file.display().to_string(), config))
    });
    let mut found = Vec::new();
    for (place, config) in variable.into_iter().chain(files) {
        match config {
            Ok(config) => found.extend(entries(&config, &place, host, name)),
            Err(error) => found.push((Fit::Path(0), CredentialSource::Broken(error))),
        }
    }
    found.sort_by_key(|(fit, _)| Reverse(*fit));
    let others = found.split_off(found.partition_point(|(fit, _)| *fit != Fit::OtherPath));
    let [fitting, for_other_paths] = [found, others].map(|found| found.into_iter().map(|(_, source)| source).collect());
    Logins { fitting, for_other_paths }
}

fn files(docker_config: &Path) -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let (home, user) = (std::env::home_dir(), rustix::process::getuid().as_raw());
    // A service has no XDG_RUNTIME_DIR, but the session in which its user logged in had one.
    let runtime = variable("XDG_RUNTIME_DIR").unwrap_or_else(|| format!("/run/user/{user}").into());
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(home.as_ref()?.join(".config")));
    let files = [
        variable("REGISTRY_AUTH_FILE"),
        Some(docker_config.into()),
        Some(runtime.join("containers/auth.json")),
        Some(format!("/run/containers/{user}/auth.json").into()),
        config.map(|config| config.join("containers/auth.json")),
        home.map(|home| home.join(LEGACY_FILE)),
    ];
    // A directory of root's that a user cannot enter is no fault of a file that nobody named.
    files.into_iter().flatten().filter(|file| file == docker_config || file.exists()).collect()
}

/// What one file has for a repository: its helper, then its own entries.
fn entries(config: &Value, place: &str, host: &str, name: &str) -> Vec<(Fit, CredentialSource)> {
    let fitting = |table: &'static str| {
        let mut all: Vec<_> = field(config, table).as_object().into_iter().flatten().collect();
        all.sort_by_key(|(key, _)| *key != host);
        all.into_iter().filter_map(|(key, value)| Some((fit(key, host, name)?, value)))
    };
    let helper = fitting("credHelpers").next().map_or(field(config, "credsStore"), |(_, helper)| helper);
    let helper = helper.as_str().filter(|name| !name.is_empty()).map(|name| CredentialSource::Helper(name.into()));
    let auths = fitting("auths").filter_map(|(fit, auth)| {
        let [user, password, encoded, identity, token] =
            ["username", "password", "auth", "identitytoken", "registrytoken"]
                .map(|key| field(auth, key).as_str().unwrap_or_default());
        let broken = || Error::Invalid(format!("{place}: \"auth\" for {host} is not user:password in base64"));
        match Credential::from_fields(user, password, encoded, identity, token) {
            Some(credential) => Some((fit, CredentialSource::Secret(credential))),
            None => (!encoded.is_empty()).then(|| (fit, CredentialSource::Broken(broken()))),
        }
    });
    helper.map(|helper| (Fit::Path(0), helper)).into_iter().chain(auths).collect()
}

/// Go reads a field's name in any case.
fn field<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut fields = object.as_object().into_iter().flatten();
    fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or(&Value::Null, |(_, value)| value)
}

/// A key is a host, a host with a namespace or repository, or a URL.
fn fit(key: &str, host: &str, name: &str) -> Option<Fit> {
    let (is_url, address) = key.split_once("://").map_or((false, key), |(_, address)| (true, address));
    let path = address.split_once('/').map_or("", |(_, path)| path.trim_end_matches('/'));
    let is_above = name.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    registry_of(key).eq_ignore_ascii_case(registry_of(host)).then_some(match path {
        _ if is_above => Fit::Path(path.len()),
        "" | "v1" | "v2" => Fit::Path(0),
        _ if is_url => Fit::Path(0),
        _ => Fit::OtherPath,
    })
}

pub async fn ask(helper: &str, host: &str, timeout: Duration) -> Result<Option<Credential>> {
    let mut command = tokio::process::Command::new(format!("docker-credential-{helper}"));
    command.arg("get");
    let server = if host == "docker.io" { DOCKER_HUB } else { host };
    let answer = helper::ask(command, server.as_bytes(), timeout).await?.unwrap_or_default();
    Ok(match ["Username", "Secret"].map(|key| field(&answer, key).as_str().unwrap_or_default()) {
        ["<token>", token] => Credential::from_fields("", "", "", token, ""),
        [user, password] => Credential::from_fields(user, password, "", "", ""),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What would be tried, in order.
    fn lookup(config: &str, host: &str) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, config).unwrap();
        let describe = |source| match source {
            CredentialSource::Secret(Credential::Password(user, password)) => format!("{user} {password}"),
            CredentialSource::Secret(Credential::IdentityToken(token)) => format!("token {token}"),
            CredentialSource::Broken(error) => error.to_string(),
            CredentialSource::Helper(name) => format!("helper {name}"),
            _ => unreachable!(),
        };
        logins(file.path(), host, "team/app").fitting.into_iter().map(describe).collect()
    }

    #[test]
    fn entries_are_found_under_the_names_docker_gives_them() {
        let config = r#"{"auths": {"https://index.docker.io/v1/": {"auth": "dTpwOnE="},
            "https://r.example:5000": {"auth": "dTo=", "identityToken": "t"}}}"#;
        assert_eq!(lookup(config, "docker.io")[0], "u p:q");
        assert_eq!(lookup(config, "r.example:5000"), ["token t"]);
        assert!(lookup(config, "r.example").is_empty());
    }

    #[test]
    fn the_most_specific_key_comes_first() {
        let auths = ["r.example/tea", "r.example", "r.example/team/app", "r.example/team/", "r.example/team/app/x"]
            .map(|key| format!(r#""{key}": {{"username": "{key}"}}"#));
        let config = format!(r#"{{"credsStore": "h", "auths": {{{}}}}}"#, auths.join(","));
        assert_eq!(lookup(&config, "r.example"), ["r.example/team/app ", "r.example/team/ ", "helper h", "r.example "]);
    }

    #[test]
    fn errors_do_not_quote_the_file() {
        for config in [r#"{"auths": {"r.example": {"auth": "secret"}}}"#, r#"{"auths": {"r.example": "secret" }"#] {
            let error = &lookup(config, "r.example")[0];
            assert!(!error.contains("secret"), "{error}");
        }
    }
}
