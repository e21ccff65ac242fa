//! The configuration file as a whole, and reading it for a command that uses only some of its keys.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use lazuli_registry::text;

use super::{Config, DEFAULT_FILE};

/// All that the configuration file says.
///
/// [`Config`] and its tables have public fields and are released, so they can gain no key. A new key becomes a field here.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConfigFile {
    /// The keys that release 0.2.0 has.
    pub config: Config,
    /// The mistakes that were passed over.
    pub warnings: Vec<String>,
}

impl ConfigFile {
    /// Reads `file`, or else the default file if it exists. Any mistake is an error.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        Ok(Self { config: Config::load(file)?, warnings: Vec::new() })
    }

    /// Like [`ConfigFile::load`], but a mistake outside the `used` top-level keys and tables is only a warning.
    pub fn load_for(file: Option<&Path>, used: &[&str]) -> Result<Self> {
        let first_mistake = match Self::load(file) {
            Ok(loaded) => return Ok(loaded),
            Err(error) => error,
        };
        let path = file.unwrap_or(Path::new(DEFAULT_FILE));
        let Ok(Some(mut table)) = text::read_toml::<toml::Table>(path) else { return Err(first_mistake) };
        let mut mistakes = Vec::new();
        table.retain(|key, value| {
            let mistake = parse(toml::Table::from_iter([(key.to_owned(), value.clone())])).err();
            let is_right = mistake.is_none();
            mistakes.extend(mistake.map(|error| (key.to_owned(), error.context(path.display().to_string()))));
            is_right
        });
        // Only the first reading knows the number of the line.
        if let [(_, only)] = &mut mistakes[..] {
            *only = first_mistake;
        }
        let mut warnings = Vec::new();
        for (key, error) in mistakes {
            if used.contains(&key.as_str()) {
                return Err(error);
            }
            warnings.push(format!("this command goes on, but lazulid would not start: {error:#}"));
        }
        Ok(Self { config: parse(table).with_context(|| path.display().to_string())?, warnings })
    }
}

fn parse(table: toml::Table) -> Result<Config> {
    let config: Config = table.try_into().map_err(|error: toml::de::Error| anyhow!(text::escape(error.message())))?;
    config.check().map(|()| config)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str) -> Result<ConfigFile, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        ConfigFile::load_for(Some(file.path()), &["registry", "socket"]).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_mistake_is_an_error_only_in_a_key_that_is_used() {
        let loaded = load("socket = '/s'\nread_dedline = '1s'").unwrap();
        assert_eq!(loaded.config.socket, Path::new("/s"));
        assert!(matches!(&loaded.warnings[..], [only] if only.contains("line 2: unknown field `read_dedline`")));
        assert_eq!(load("cache.bcull = 50\nlog.levl = 'info'").unwrap().warnings.len(), 2);

        assert!(load("registry.hosts_dir = []").unwrap_err().contains("line 1: unknown field `hosts_dir`"));
        assert!(load("cache.brum = 1\nregistry.hosts_dir = []").unwrap_err().contains("`hosts_dir`"));
        assert!(load("socket = ").unwrap_err().contains("line 1"));
    }
}
