//! Publishing an index in the best form that the registry takes, and only if it is not there already.

use super::form::{Form, Written};
use super::{ARTIFACT_TYPE, Artifact, detached_tag, tag};
use crate::hosts::Capability;
use crate::manifest::Descriptor;
use crate::{Digest, Error, Remote, Result};

const UNSEEN: &str = "the index is published, but nodes with Lazuli 0.1.0 cannot use it";

/// What is under a tag after [`Remote::put_index`].
struct Published {
    written: Written,
    /// Whether the registry has said that it lists the manifest among its subject's referrers.
    is_listed: bool,
}

impl Remote {
    /// Publishes an index whose blobs are pushed already, and returns the digest of its manifest.
    pub async fn push_artifact(&self, subject: &Descriptor, artifact: &Artifact) -> Result<Digest> {
        let write = |forms: &[Form]| forms.iter().map(|form| form.write(artifact, subject)).collect::<Result<Vec<_>>>();
        let usual_tag = tag(subject.digest);
        if self.digest_of(Capability::Push, &subject.digest.to_string()).await?.is_some() {
            let published = self.put_index(&usual_tag, write(&[Form::Referrer, Form::Detached, Form::Image])?).await?;
            let own = published.written.document.descriptor;
            if published.written.form != Form::Referrer {
                tracing::warn!("{UNSEEN}: {} refuses its usual form", self.repository.host());
            } else if !published.is_listed {
                let referrer = Descriptor { artifact_type: Some(ARTIFACT_TYPE.into()), ..own.clone() };
                // Nodes find the index by its own tag, so it is of use even where this tag cannot be moved.
                if let Err(error) = self.list_referrer(subject.digest, referrer).await {
                    tracing::warn!(%error, "the index is not listed among the image's referrers");
                }
            }
            return Ok(own.digest);
        }

        // This is an index repository, where a registry may refuse or collect a manifest whose subject is elsewhere.
        let detached = self.put_index(&detached_tag(subject.digest), write(&[Form::Detached, Form::Image])?).await?;
        // Release 0.1.0 reads nothing but a referrer under the usual tag, so it gets a copy if the registry takes one.
        // Readers look there first: an older copy must not stay.
        if self.digest_of(Capability::Push, &usual_tag).await?.is_some() {
            self.put_index(&usual_tag, write(&[Form::Referrer, Form::Detached, Form::Image])?).await?;
        } else if let Err(error) = self.put_index(&usual_tag, write(&[Form::Referrer])?).await {
            tracing::warn!(%error, "{UNSEEN}");
        }
        Ok(detached.written.document.descriptor.digest)
    }

    /// Puts under `tag` the first of `forms` that the registry takes, unless one of them is there.
    async fn put_index(&self, tag: &str, mut forms: Vec<Written>) -> Result<Published> {
        let present = self.digest_of(Capability::Push, tag).await?;
        if let Some(position) = forms.iter().position(|written| Some(written.document.descriptor.digest) == present) {
            return Ok(Published { written: forms.swap_remove(position), is_listed: false });
        }
        let mut refusal = Error::Invalid("the registry takes no form of the index".into());
        for written in forms {
            self.push_blob(Digest::of(&written.config), written.config.clone().into()).await?;
            match self.push_document(tag, &written.document).await {
                Ok(is_listed) => return Ok(Published { written, is_listed }),
                Err(outage @ Error::Unavailable { .. }) => return Err(outage),
                Err(error) => refusal = error,
            }
        }
        let may_be_immutable = |message: &str| present.is_some() && !message.to_lowercase().contains("quota");
        Err(match refusal {
            Error::Invalid(message) | Error::Denied(message) if may_be_immutable(&message) => Error::Invalid(format!(
                "{message}; this has to move the tag, so if tags are immutable, exempt `sha256-*` and `lazuli-*`, \
                 or use --to with a repository where they are not"
            )),
            other => other,
        })
    }
}
