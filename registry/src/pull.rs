//! Fetching manifests and small blobs whole, checked against their digests.

use std::collections::HashMap;

use bytes::Bytes;
use reqwest::header::{ACCEPT, CONTENT_TYPE, LINK};
use reqwest::{Method, Response};
use serde::Deserialize;

use crate::endpoint::{Endpoint, Subject};
use crate::hosts::Capability;
use crate::http::{Request, read_body};
use crate::manifest::{
    self, Config, DOCKER_INDEX, DOCKER_MANIFEST, Descriptor, ImageIndex, MAX_CONFIG_SIZE, MAX_LAYERS,
    MAX_MANIFEST_SIZE, Manifest, OCI_INDEX, OCI_MANIFEST, Platform,
};
use crate::{Digest, Error, Remote, Repository, Result};

const DIGEST_HEADER: &str = "docker-content-digest";
/// Many registries list 100 tags a page.
const MAX_PAGES: usize = 100;
/// A list of which no part may be missing can have this many times the pages and the size.
const WHOLE_LIST_FACTOR: usize = 10;
/// No further page is asked for once there are this many bytes.
const MAX_LIST_SIZE: usize = 8 << 20;
/// The largest page that every registry allows. Some send a hundred entries unless asked.
const PAGE_QUERY: &str = "n=1000";
/// Indexes may list indexes, but no real one goes this deep.
const MAX_NESTING: usize = 4;
/// How many entries of one index are fetched in the search for an image.
const MAX_TRIED_ENTRIES: usize = 6;
/// How often a blob that does not match its digest is fetched.
const BLOB_ATTEMPTS: usize = 3;

/// A manifest or an image index, byte for byte.
#[derive(Clone, Debug)]
pub struct Document {
    /// Its type, digest and size.
    pub descriptor: Descriptor,
    /// Its JSON.
    pub bytes: Bytes,
}

impl Document {
    /// Takes the type from the document itself, since servers often mislabel it.
    pub fn new(bytes: Bytes, served_as: &str) -> Result<Self> {
        let json: serde_json::Value = manifest::parse("manifest", &bytes)?;
        let media_type = match json["mediaType"].as_str() {
            _ if json["schemaVersion"] == 1 => {
                return Err(Error::Invalid("Docker's schema 1 is not supported; hint: push the image again".into()));
            }
            Some(own) => own,
            None if [DOCKER_MANIFEST, DOCKER_INDEX].contains(&served_as) => served_as,
            None if json.get("manifests").is_some() => OCI_INDEX,
            None => OCI_MANIFEST,
        };
        Ok(Self { descriptor: Descriptor::of(media_type, &bytes), bytes })
    }

    /// Serialises a manifest or an index that names its own media type.
    pub fn of(value: &impl serde::Serialize) -> Result<Self> {
        Self::new(serde_json::to_vec(value).map_err(|error| Error::Invalid(error.to_string()))?.into(), "")
    }

    /// Its entries, if it is an image index.
    pub fn index(&self) -> Result<Option<ImageIndex>> {
        let is_index = [OCI_INDEX, DOCKER_INDEX].contains(&self.descriptor.media_type.as_str());
        is_index.then(|| manifest::parse("image index", &self.bytes)).transpose()
    }
}

/// The image of one platform.
#[derive(Clone, Debug)]
pub struct Image {
    /// The image indexes that led to it, outermost first.
    pub parents: Vec<Document>,
    /// Its manifest as published.
    pub document: Document,
    /// Its manifest, parsed.
    pub manifest: Manifest,
}

impl Image {
    /// Parses a manifest.
    pub fn new(parents: Vec<Document>, document: Document) -> Result<Self> {
        let manifest: Manifest = manifest::parse("image manifest", &document.bytes)?;
        if manifest.layers.len() > MAX_LAYERS {
            return Err(Error::Invalid(format!("over the limit on layers per image ({MAX_LAYERS})")));
        }
        Ok(Self { parents, document, manifest })
    }

    /// The digest of its manifest.
    pub fn digest(&self) -> Digest {
        self.document.descriptor.digest
    }

    /// The size of its layers in the registry.
    pub fn download_size(&self) -> u64 {
        self.manifest.layers.iter().map(|layer| layer.size).fold(0, u64::saturating_add)
    }

    /// The layers that a config or an index with `count` of them speaks of. containerd skips the blobs in the
    /// manifest's list whose type is no layer's. But if all are counted, all are layers, whatever their types.
    pub fn layers(&self, count: usize) -> Vec<&Descriptor> {
        let listed = &self.manifest.layers;
        listed.iter().filter(|blob| listed.len() == count || blob.is_layer()).collect()
    }

    /// The layers that the manifest gives URLs for, with those. A non-distributable layer may be only there.
    pub fn urls(&self) -> HashMap<Digest, Vec<String>> {
        let json: serde_json::Value = serde_json::from_slice(&self.document.bytes).unwrap_or_default();
        let listed = self.manifest.layers.iter().zip(json["layers"].as_array().into_iter().flatten());
        let urls = listed.filter_map(|(layer, own)| Some((layer.digest, Vec::deserialize(&own["urls"]).ok()?)));
        urls.filter(|(_, urls)| !urls.is_empty()).collect()
    }

    /// Parses its config, which must list as many layers as the manifest does.
    pub fn parse_config(&self, bytes: &[u8]) -> Result<Config> {
        let config: Config = manifest::parse("image config", bytes)?;
        if config.diff_ids().len() != self.layers(config.diff_ids().len()).len() {
            return Err(Error::Invalid("the image's manifest and config disagree on the number of layers".into()));
        }
        Ok(config)
    }
}

impl Remote {
    /// The manifest or image index with a tag or digest.
    pub async fn document(&self, selector: &str) -> Result<Document> {
        let capability = if selector.parse::<Digest>().is_ok() { Capability::Pull } else { Capability::Resolve };
        self.fetch_document(capability, selector).await.map_err(|error| match error {
            Error::NotFound(message) => {
                // The caller names the image, and with it the host.
                let answer =
                    message.find(" answered ").map_or(message.clone(), |at| format!("the registry{}", &message[at..]));
                let hint =
                    if selector == "latest" { "; hint: a name without a tag means the tag `latest`" } else { "" };
                Error::NotFound(format!("no such image ({answer}){hint}"))
            }
            other => other.about(self.name_of(selector)),
        })
    }

    pub(crate) async fn document_from(&self, capability: Capability, selector: &str) -> Result<Document> {
        self.fetch_document(capability, selector).await.map_err(|error| error.about(self.name_of(selector)))
    }

    fn name_of(&self, selector: &str) -> String {
        let separator = if selector.parse::<Digest>().is_ok() { '@' } else { ':' };
        format!("{}{separator}{selector}", self.repository)
    }

    async fn fetch_document(&self, capability: Capability, selector: &str) -> Result<Document> {
        let expected = selector.parse::<Digest>().ok();
        let fetched = self.attempt(capability, Subject::Other, async |endpoint| {
            let response = self.ask_for_manifest(&endpoint, capability, Method::GET, selector).await?;
            let header =
                |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok()).map(String::from);
            let (served_as, claimed) = (header(CONTENT_TYPE.as_str()).unwrap_or_default(), header(DIGEST_HEADER));
            let bytes = read_body(response, MAX_MANIFEST_SIZE, "a manifest", endpoint.stall_timeout()).await?;
            // A schema 1 manifest is hashed without its signature; `Document::new` refuses it with a better message.
            let claimed = claimed.filter(|_| !served_as.contains("manifest.v1+prettyjws")).and_then(|d| d.parse().ok());
            if expected.or(claimed).is_some_and(|expected| expected != Digest::of(&bytes)) {
                return Err(Error::unavailable(format!(
                    "{} sent a manifest that does not match its digest",
                    endpoint.name()
                )));
            }
            Document::new(bytes, &served_as)
        });
        fetched.await
    }

    /// Checks that a manifest may be read, in a way that registries do not count against a rate limit.
    pub async fn check_access(&self, manifest: Digest) -> Result<()> {
        let found = self.digest_of(Capability::Pull, &manifest.to_string()).await?;
        found.map(drop).ok_or_else(|| Error::NotFound(format!("{}@{manifest}: no such manifest", self.repository)))
    }

    /// The digest of the manifest with a tag, if there is one, asked in a way that registries do not ration.
    pub async fn resolve(&self, tag: &str) -> Result<Option<Digest>> {
        self.digest_of(Capability::Resolve, tag).await
    }

    /// The digest of the manifest with a tag or digest, if there is one.
    pub(crate) async fn digest_of(&self, capability: Capability, selector: &str) -> Result<Option<Digest>> {
        let stated = self.attempt(capability, Subject::Other, async |endpoint| {
            match self.ask_for_manifest(&endpoint, capability, Method::HEAD, selector).await {
                Ok(response) => Ok(response.headers().get(DIGEST_HEADER).and_then(|d| d.to_str().ok()?.parse().ok())),
                // A signed URL is not signed for HEAD, so asking again would not help.
                Err(Error::Unavailable { message, retry_after: None }) if endpoint.presence.is_known() => {
                    Err(Error::Invalid(message))
                }
                Err(error) => Err(error),
            }
        });
        match stated.await {
            Ok(Some(digest)) => Ok(Some(digest)),
            Err(Error::NotFound(_)) => Ok(None),
            Err(outage @ Error::Unavailable { .. }) => Err(outage.about(&self.repository)),
            // Only the answer to a GET has an explanation.
            _ => Error::found(self.document_from(capability, selector).await.map(|own| own.descriptor.digest)),
        }
    }

    async fn ask_for_manifest(
        &self,
        endpoint: &Endpoint,
        capability: Capability,
        method: Method,
        selector: &str,
    ) -> Result<Response> {
        let accept = [OCI_MANIFEST, OCI_INDEX, DOCKER_MANIFEST, DOCKER_INDEX].join(", ");
        let request = Request::new(method, endpoint.url(&self.repository, &format!("manifests/{selector}")));
        self.call(endpoint, &request.header(ACCEPT, &accept), capability.into()).await
    }

    /// The image with a tag or digest, for `platform` if there are several.
    pub async fn image(&self, selector: &str, platform: &Platform) -> Result<Image> {
        let top = self.document(selector).await?;
        self.choose(Vec::new(), top, platform).await
    }

    /// The image for `platform` in or below `document`, which `parents` lead to.
    pub async fn choose(&self, mut parents: Vec<Document>, document: Document, platform: &Platform) -> Result<Image> {
        let Some(index) = document.index()? else { return Image::new(parents, document) };
        if parents.len() == MAX_NESTING {
            return Err(Error::Invalid(format!("over the limit on nested image indexes ({MAX_NESTING})")));
        }
        parents.push(document);
        for entry in index.ranked(platform).into_iter().take(MAX_TRIED_ENTRIES) {
            let child = self.document(&entry.digest.to_string()).await?;
            let chosen = Box::pin(self.choose(parents.clone(), child, platform)).await;
            match chosen {
                _ if entry.platform.is_some() => return chosen,
                // An entry with no platform may be an artifact, or an image whose config names another.
                Ok(image) if self.runs_on(&image, platform).await? => return Ok(image),
                Ok(_) | Err(Error::Invalid(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Err(index.lacks(platform))
    }

    async fn runs_on(&self, image: &Image, platform: &Platform) -> Result<bool> {
        if image.manifest.is_artifact() {
            return Ok(false);
        }
        let config = image.parse_config(&self.config(image).await?);
        Ok(config.is_ok_and(|config| config.platform().is_none_or(|own| platform.runs(own))))
    }

    /// The bytes of an image's config.
    pub async fn config(&self, image: &Image) -> Result<Bytes> {
        self.blob(&image.manifest.config, MAX_CONFIG_SIZE).await
    }

    /// A whole blob of at most `limit` bytes.
    pub async fn blob(&self, blob: &Descriptor, limit: u64) -> Result<Bytes> {
        if blob.size > limit {
            return Err(Error::Invalid(format!("{} is over the limit on its size ({limit} bytes)", blob.digest)));
        }
        for _ in 0..BLOB_ATTEMPTS {
            let mut reader = self.read(blob.digest, blob.size, 0..blob.size);
            let bytes = reader.rest().await?;
            if Digest::of(&bytes) == blob.digest {
                return Ok(bytes);
            }
            reader.distrust();
        }
        Err(Error::unavailable(format!(
            "{}@{}: what the registry sends does not match the digest",
            self.repository, blob.digest
        )))
    }

    /// The repository's tags, from the first [`MAX_PAGES`] pages of the list.
    pub(crate) async fn tags(&self) -> Result<Vec<String>> {
        tags_in(self.pages(Capability::Resolve, "tags/list", Some(PAGE_QUERY.into())).await?)
    }

    /// All of the repository's tags.
    pub async fn all_tags(&self) -> Result<Vec<String>> {
        tags_in(self.all_pages("tags/list").await?)
    }

    /// The repositories that the catalogue of this one's registry lists. Many registries have none.
    pub async fn catalogue(&self) -> Result<Vec<Repository>> {
        #[derive(Deserialize)]
        struct List {
            repositories: Option<Vec<String>>,
        }
        let (mut catalogue, mut names) = (self.clone(), Vec::new());
        catalogue.repository = self.repository.catalogue();
        for page in catalogue.all_pages("").await? {
            names.extend(manifest::parse::<List>("catalogue", &page)?.repositories.unwrap_or_default());
        }
        Ok(names.iter().filter_map(|name| self.repository.sibling(name)).collect())
    }

    /// The first pages of the list at `path`, of which the first has `query`.
    pub(crate) async fn pages(&self, capability: Capability, path: &str, query: Option<String>) -> Result<Vec<Bytes>> {
        Ok(self.some_pages(capability, path, query, 1).await?.0)
    }

    async fn all_pages(&self, path: &str) -> Result<Vec<Bytes>> {
        match self.some_pages(Capability::Resolve, path, Some(PAGE_QUERY.into()), WHOLE_LIST_FACTOR).await? {
            (pages, true) => Ok(pages),
            (pages, false) => Err(Error::Invalid(format!("the list has not ended after {} pages", pages.len()))),
        }
    }

    /// Up to `factor` times the usual limits, and whether that is all.
    async fn some_pages(
        &self,
        capability: Capability,
        path: &str,
        mut query: Option<String>,
        factor: usize,
    ) -> Result<(Vec<Bytes>, bool)> {
        let mut pages = Vec::new();
        while pages.len() < factor * MAX_PAGES && pages.iter().map(Bytes::len).sum::<usize>() < factor * MAX_LIST_SIZE {
            let page = self.attempt(capability, Subject::Other, async |endpoint| {
                let mut url = endpoint.url(&self.repository, path);
                if let Some(query) = &query {
                    url.set_query(Some(&url.query().map_or_else(|| query.clone(), |own| format!("{query}&{own}"))));
                }
                let response = self.call(&endpoint, &Request::new(Method::GET, url), capability.into()).await?;
                let next = response.headers().get(LINK).and_then(|link| next_query(link.to_str().ok()?));
                Ok((read_body(response, MAX_MANIFEST_SIZE, "a list", endpoint.stall_timeout()).await?, next))
            });
            let (page, next) = page.await?;
            pages.push(page);
            query = next;
            if query.is_none() {
                break;
            }
        }
        Ok((pages, query.is_none()))
    }
}

fn tags_in(pages: Vec<Bytes>) -> Result<Vec<String>> {
    #[derive(Deserialize)]
    struct List {
        tags: Option<Vec<String>>,
    }
    let mut tags = Vec::new();
    for page in pages {
        tags.extend(manifest::parse::<List>("tag list", &page)?.tags.unwrap_or_default());
    }
    Ok(tags)
}

/// The query of the next page in a `Link` header. The rest of its URL is ignored, so it leads to no other server.
fn next_query(link: &str) -> Option<String> {
    let (url, _) = link.split('<').filter_map(|entry| entry.split_once('>')).find(|(_, rel)| rel.contains("next"))?;
    Some(url.split_once('?')?.1.into())
}
