//! An OCI distribution client built for ranged reads that go on for as long as a container runs.
//!
//! `oci-client` does not fit that job: it neither remembers redirects nor logs in again after a refusal, and has no
//! client certificates, path prefixes or ordered mirrors. So this crate stands directly on `reqwest`.
//!
//! A request passes from [`Remote`] (mirrors, retries) through `session` (logins) to `endpoint` (redirects, TLS).

pub mod artifact;
mod auth;
mod backoff;
mod client;
mod credentials;
mod digest;
#[doc(hidden)]
pub mod download;
mod endpoint;
mod error;
mod hosts;
mod http;
pub mod manifest;
mod presence;
mod pull;
mod push;
mod range;
mod reference;
mod referrers;
mod refusal;
mod session;
pub mod text;
mod tls;

#[doc(hidden)]
pub use backoff::Backoff;
pub use client::{Client, Remote, Settings};
pub use credentials::{Credential, Providers};
#[doc(hidden)]
pub use credentials::{FoundLogin, LoginFinder, logins_in_pull_secret};
pub use digest::Digest;
pub use error::{Error, Result};
pub use http::Upload;
pub use pull::{Document, Image};
#[doc(hidden)]
pub use range::Servers;
pub use range::{Answer, BlobReader};
pub use reference::{Reference, Repository, is_loopback, registry_of, valid_tag};
pub use tls::install_crypto;
