//! Pull secrets. They are never written to disk, but to a memory file that passes from one daemon to the next.

use std::fs::File;
use std::io::{BufReader, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use lazuli_registry::{Client, Credential, Repository};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};

/// The name under which the file is handed over.
pub const NAME: &str = "secrets";
/// The file is sparse, and has the list as JSON at one of these offsets. Its first byte says which, and changes only
/// once a new list is whole, so a kill in the middle of a write loses no earlier secret.
const COPIES: [u64; 2] = [1, 1 << 40];

/// A [`Credential`], which on purpose cannot be serialised itself.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Credential")]
enum Stored {
    Password(String, String),
    IdentityToken(String),
    RegistryToken(String),
}

#[derive(Serialize, Deserialize)]
struct Entry(Repository, #[serde(with = "Stored")] Credential);

pub struct Secrets {
    client: Client,
    file: File,
    /// The position in [`COPIES`] of the present list.
    current: Mutex<u8>,
}

impl Secrets {
    /// Gives `client` the secrets in an earlier daemon's file, if there is one.
    pub fn open(held: Option<OwnedFd>, client: Client) -> Result<Self> {
        let file = File::from(held.map_or_else(|| memfd_create("lazuli-secrets", MemfdFlags::CLOEXEC), Ok)?);
        let mut current = [0];
        file.read_at(&mut current, 0)?;
        let current = current[0] & 1;
        (&file).seek(SeekFrom::Start(COPIES[usize::from(current)]))?;
        // What follows the list is left from a longer one.
        let entries = Vec::<Entry>::deserialize(&mut serde_json::Deserializer::from_reader(BufReader::new(&file)));
        for Entry(repository, secret) in entries.unwrap_or_default() {
            client.remember(&repository, secret);
        }
        Ok(Self { client, file, current: current.into() })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn remember_or_warn(&self, repository: &Repository, secret: Credential) {
        if let Err(error) = self.remember(repository, secret) {
            tracing::warn!(%error, "a pull secret will not outlast this daemon");
        }
    }

    fn remember(&self, repository: &Repository, secret: Credential) -> Result<()> {
        let mut current = self.current.lock();
        self.client.remember(repository, secret);
        let entries: Vec<_> =
            self.client.remembered().into_iter().map(|(repository, secret)| Entry(repository, secret)).collect();
        let next = 1 - *current;
        self.file.write_all_at(&serde_json::to_vec(&entries)?, COPIES[usize::from(next)])?;
        self.file.write_all_at(&[next], 0)?;
        *current = next;
        Ok(())
    }

    /// The repositories that there is a secret for.
    pub fn repositories(&self) -> Vec<Repository> {
        self.client.remembered().into_iter().map(|(repository, _)| repository).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_successor_has_the_secrets_in_their_order() {
        let (client, repository) = (|| Client::new(Default::default()), "r.example/app".parse().unwrap());
        let secrets = [Credential::Password("u".repeat(9000), "p".into()), Credential::RegistryToken("t".into())];
        let mut daemon = Secrets::open(None, client()).unwrap();
        for (count, secret) in secrets.iter().enumerate() {
            daemon.remember(&repository, secret.clone()).unwrap();
            daemon = Secrets::open(Some(daemon.file.into()), client()).unwrap();
            assert!(daemon.client.remembered().iter().map(|(_, own)| own).eq(&secrets[..=count]));
        }
    }
}
