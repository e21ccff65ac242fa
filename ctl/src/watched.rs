//! The repositories that `lazuli watch` and `lazuli index --from-node` are given.

use std::str::FromStr;

use lazuli_registry::{Repository, text};

/// A repository, or those of one registry whose names match a pattern.
#[derive(Clone, Debug)]
pub struct Watched {
    /// The repository itself; or, for a pattern, any of that registry.
    pub repository: Repository,
    pub pattern: Option<String>,
}

impl FromStr for Watched {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.contains('*') {
            return Ok(Self { repository: text.parse().map_err(|error| format!("{error}"))?, pattern: None });
        }
        let parts = text.split_once('/').filter(|(host, _)| !host.contains('*'));
        let repository = parts.zip(text.replace('*', "x").parse::<Repository>().ok());
        let ((_, pattern), repository) = repository
            .filter(|((host, _), repository)| repository.host() == *host)
            .ok_or("a pattern is HOST/NAME, with * only in the name")?;
        Ok(Self { repository, pattern: Some(pattern.into()) })
    }
}

impl Watched {
    pub fn has(&self, repository: &Repository) -> bool {
        self.named(repository.name()).as_ref() == Some(repository)
    }

    /// Its repository with this name, which may come from anywhere. The host is always its own.
    pub fn named(&self, name: &str) -> Option<Repository> {
        let repository = self.repository.sibling(name)?;
        let matches = |pattern: &String| text::glob(pattern, repository.name());
        self.pattern.as_ref().map_or(repository == self.repository, matches).then_some(repository)
    }
}

#[cfg(test)]
mod tests {
    use super::Watched;

    #[test]
    fn a_name_leads_only_to_a_watched_repository_of_the_watched_host() {
        let named = |watched: &str, name| Some(watched.parse::<Watched>().unwrap().named(name)?.to_string());
        assert_eq!(named("r.example/team/*", "team/a/b").unwrap(), "r.example/team/a/b");
        assert_eq!(named("r.example:5000/*", "other.example/app").unwrap(), "r.example:5000/other.example/app");
        assert_eq!(named("debian", "library/debian").unwrap(), "docker.io/library/debian");
        for name in ["other/a", "team/../other", "team/a?x", "team/a@b", "team/a:1", "team/", "/team/a", "team/A", ""] {
            assert_eq!((named("r.example/team/*", name), named("r.example/team/b", name)), (None, None), "{name}");
        }
        for pattern in ["*", "*.example/a", "team/*", "r.example/a*:1", "https://r.example/*"] {
            assert!(pattern.parse::<Watched>().is_err(), "{pattern}");
        }
    }
}
