//! The configuration file as a whole, and reading it for a command that uses only some of its keys.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use lazuli_registry::text;
use serde::Deserialize;
use toml::de::DeTable;

use super::{Config, DEFAULT_FILE};

/// All that the configuration file says.
///
/// [`Config`] and its tables have public fields and are released, so they can gain no key. A new key becomes a field here.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConfigFile {
    /// The keys that release 0.2.0 has.
    pub config: Config,
    /// Whether the daemon itself unpacks the layers that containerd downloads.
    pub unpack_layers: bool,
    /// The mistakes that were passed over.
    pub warnings: Vec<String>,
}

/// The top-level keys that [`Config`] lacks.
#[derive(Deserialize)]
struct LaterKeys {
    unpack_layers: Option<bool>,
}

const LATER_KEYS: [&str; 1] = ["unpack_layers"];

impl Default for ConfigFile {
    fn default() -> Self {
        Self { config: Config::default(), unpack_layers: true, warnings: Vec::new() }
    }
}

impl ConfigFile {
    /// Reads `file`, or else the default file if it exists. Any mistake is an error.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let path = file.unwrap_or(Path::new(DEFAULT_FILE));
        let Some(text) = text::read(path)? else {
            ensure!(file.is_none(), "{} does not exist", path.display());
            return Ok(Self::default());
        };
        let loaded = Self::from_text(&text).map_err(|error| with_example(text::toml_problem(path, &text, &error)))?;
        loaded.config.check().with_context(|| format!("{} has a mistake", path.display()))?;
        Ok(loaded)
    }

    /// Reads the text of a file, in which any mistake is an error.
    #[doc(hidden)]
    pub fn parse(text: &str) -> Result<Self> {
        let parsed = Self::from_text(text).map_err(|error| anyhow!(text::escape(error.message())))?;
        parsed.config.check().map(|()| parsed)
    }

    fn from_text(text: &str) -> Result<Self, toml::de::Error> {
        let LaterKeys { unpack_layers } = toml::from_str(text)?;
        // This kind of table keeps each key's place in the text, for the number of its line.
        let mut released = DeTable::parse(text)?;
        for key in LATER_KEYS {
            released.get_mut().remove(key);
        }
        let config = Config::deserialize(toml::Deserializer::from(released))?;
        Ok(Self { config, unpack_layers: unpack_layers.unwrap_or(true), warnings: Vec::new() })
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
            let mistake = parse_table(&toml::Table::from_iter([(key.to_owned(), value.clone())])).err();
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
        Ok(Self { warnings, ..parse_table(&table).with_context(|| path.display().to_string())? })
    }
}

fn parse_table(table: &toml::Table) -> Result<ConfigFile> {
    ConfigFile::parse(&table.to_string())
}

/// The parsers say what is wrong with a value, but not how to write it.
fn with_example(error: lazuli_registry::Error) -> anyhow::Error {
    const EXAMPLES: [(&str, &str); 5] = [
        ("expected parsable string", "write a size like \"50GiB\""),
        ("expected a duration", "write a time like \"60s\""),
        ("invalid boolean", "text needs quotes, as in \"fuse\""),
        ("must be quoted", "text needs quotes, as in \"fuse\""),
        ("invalid float", "text needs quotes, as in \"fuse\""),
    ];
    match EXAMPLES.iter().find(|(sign, _)| error.to_string().contains(sign)) {
        Some((_, example)) => anyhow::anyhow!("{error}; hint: {example}"),
        None => error.into(),
    }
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

    #[test]
    fn a_later_key_is_read_beside_the_released_ones() {
        assert!(load("").unwrap().unpack_layers);
        let loaded = load("unpack_layers = false\nsocket = '/s'").unwrap();
        assert!(!loaded.unpack_layers && loaded.config.socket == Path::new("/s") && loaded.warnings.is_empty());
        assert!(load("\nunpack_layers = 'no'").unwrap().warnings[0].contains("line 2: invalid type"));
        let beside_a_mistake = load("unpack_layers = false\nread_dedline = '1s'").unwrap();
        assert!(!beside_a_mistake.unpack_layers && beside_a_mistake.warnings[0].contains("line 2: unknown field"));
    }
}
