//! Reading manifests, image indexes and configs through `oci-spec`.
//!
//! That crate holds to the specification, and real images do not: Go writes an empty list as `null`, and reads a
//! missing string as an empty one. containerd runs such images, so those fields are filled in first.

use oci_spec::image as oci;
use serde::de::Error as _;
use serde_json::{Error, Result, Value, from_value, json};

use super::{Config, Descriptor, ImageIndex, Manifest, Platform, Process};
use crate::Digest;

/// The settings of a config that Lazuli uses. A flaw in any other must not make the image unusable.
const PROCESS_FIELDS: [&str; 5] = ["User", "Env", "Entrypoint", "Cmd", "WorkingDir"];

impl TryFrom<Value> for Descriptor {
    type Error = Error;

    fn try_from(mut json: Value) -> Result<Self> {
        complete_descriptor(&mut json);
        descriptor(&from_value(json)?)
    }
}

impl TryFrom<Value> for Manifest {
    type Error = Error;

    fn try_from(mut json: Value) -> Result<Self> {
        fill(&mut json, "layers", json!([]));
        complete_descriptors(&mut json, &["config", "layers", "subject"]);
        let manifest: oci::ImageManifest = from_value(json)?;
        Ok(Self {
            schema_version: manifest.schema_version(),
            media_type: manifest.media_type().as_ref().map(ToString::to_string),
            artifact_type: manifest.artifact_type().as_ref().map(ToString::to_string),
            config: descriptor(manifest.config())?,
            layers: manifest.layers().iter().map(descriptor).collect::<Result<_>>()?,
            subject: manifest.subject().as_ref().map(descriptor).transpose()?,
            annotations: manifest.annotations().clone().into_iter().flatten().collect(),
        })
    }
}

impl TryFrom<Value> for ImageIndex {
    type Error = Error;

    fn try_from(mut json: Value) -> Result<Self> {
        if json.get("manifests").is_some() {
            fill(&mut json, "manifests", json!([]));
        }
        complete_descriptors(&mut json, &["manifests", "subject"]);
        let index: oci::ImageIndex = from_value(json)?;
        Ok(Self {
            schema_version: index.schema_version(),
            media_type: index.media_type().as_ref().map(ToString::to_string),
            manifests: index.manifests().iter().map(descriptor).collect::<Result<_>>()?,
            annotations: index.annotations().clone().into_iter().flatten().collect(),
        })
    }
}

impl TryFrom<Value> for Config {
    type Error = Error;

    fn try_from(mut json: Value) -> Result<Self> {
        let mut rootfs = json.get_mut("rootfs").ok_or_else(|| Error::missing_field("rootfs"))?.take();
        fill(&mut rootfs, "type", json!("layers"));
        fill(&mut rootfs, "diff_ids", json!([]));
        let rootfs: oci::RootFs = from_value(rootfs)?;

        fill(&mut json, "config", json!({}));
        let mut settings = json["config"].take();
        let labels = settings["Labels"].as_object().into_iter().flatten();
        let labels = labels.filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned()))).collect();
        let mut volumes = Vec::new();
        if let Some(settings) = settings.as_object_mut() {
            volumes.extend(
                settings.get("Volumes").and_then(Value::as_object).into_iter().flat_map(|set| set.keys().cloned()),
            );
            settings.retain(|name, _| PROCESS_FIELDS.contains(&name.as_str()));
        }
        let settings: oci::Config = from_value(settings)?;
        let process = Process {
            user: settings.user().clone(),
            env: settings.env().clone(),
            entrypoint: settings.entrypoint().clone(),
            cmd: settings.cmd().clone(),
            working_dir: settings.working_dir().clone(),
        };
        let diff_ids = rootfs.diff_ids().iter().map(|id| digest(id)).collect::<Result<_>>()?;
        let created = json["created"].as_str().map(String::from);
        let platform = from_value::<Platform>(json).ok().filter(|platform| !platform.architecture.is_empty());
        Ok(Self { process, diff_ids, platform, volumes, created, labels })
    }
}

fn descriptor(read: &oci::Descriptor) -> Result<Descriptor> {
    let platform = read.platform().as_ref().map(|platform| Platform {
        architecture: platform.architecture().to_string(),
        os: platform.os().to_string(),
        variant: platform.variant().clone(),
    });
    Ok(Descriptor {
        media_type: read.media_type().to_string(),
        digest: digest(read.digest().as_ref())?,
        size: read.size(),
        artifact_type: read.artifact_type().as_ref().map(ToString::to_string),
        platform,
        annotations: read.annotations().clone().into_iter().flatten().collect(),
    })
}

fn digest(text: &str) -> Result<Digest> {
    text.parse().map_err(Error::custom)
}

/// Sets a field of an object if it is missing or `null`.
fn fill(json: &mut Value, field: &str, default: Value) {
    if json.is_object() && json[field].is_null() {
        json[field] = default;
    }
}

/// Completes what these fields hold, be it one descriptor or a list.
fn complete_descriptors(json: &mut Value, fields: &[&str]) {
    for field in fields {
        match json.get_mut(field) {
            Some(Value::Array(list)) => list.iter_mut().for_each(complete_descriptor),
            Some(one) => complete_descriptor(one),
            None => {}
        }
    }
}

fn complete_descriptor(json: &mut Value) {
    fill(json, "mediaType", json!(""));
    if let Some(platform) = json.get_mut("platform") {
        fill(platform, "architecture", json!(""));
        fill(platform, "os", json!(""));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::{DOCKER_MANIFEST, OCI_MANIFEST};

    /// The first assertion fails once `oci-spec` reads the case by itself, and its workaround can go.
    fn only_we_read<Theirs: serde::de::DeserializeOwned, Ours: serde::de::DeserializeOwned>(json: Value) -> Ours {
        assert!(from_value::<Theirs>(json.clone()).is_err(), "{json}");
        from_value(json).unwrap()
    }

    #[test]
    fn what_go_writes_and_accepts_is_read() {
        let bare = json!({ "digest": Digest::of(b""), "size": 0 });
        let typed = Descriptor::of(OCI_MANIFEST, b"");
        let manifest: Manifest =
            only_we_read::<oci::ImageManifest, _>(json!({ "schemaVersion": 2, "config": typed, "layers": null }));
        assert_eq!(manifest.layers, []);
        let manifest: Manifest =
            only_we_read::<oci::ImageManifest, _>(json!({ "schemaVersion": 2, "config": bare, "layers": [bare] }));
        assert_eq!(manifest.layers, [Descriptor::of("", b"")]);

        let index: ImageIndex = only_we_read::<oci::ImageIndex, _>(json!({ "schemaVersion": 2, "manifests": null }));
        assert_eq!(index.manifests, []);
        let mut entry = json!(typed);
        entry["platform"] = json!({ "os": "linux" });
        let entry: Descriptor = only_we_read::<oci::Descriptor, _>(entry);
        assert_eq!(entry.platform.unwrap().to_string(), "linux/");

        let config: Config = only_we_read::<oci::ImageConfiguration, _>(
            json!({ "config": { "Cmd": ["sh"], "Labels": { "a": null } }, "rootfs": { "diff_ids": null } }),
        );
        assert_eq!((config.process.cmd, config.diff_ids), (Some(vec!["sh".into()]), vec![]));
    }

    #[test]
    fn a_descriptor_is_read_as_it_was_written() {
        for media_type in [OCI_MANIFEST, DOCKER_MANIFEST, "application/vnd.oci.image.layer.v1.tar+zstd", "x/y"] {
            let written = Descriptor {
                artifact_type: Some(media_type.into()),
                platform: Some("linux/arm64/v8".parse().unwrap()),
                annotations: [("a".into(), "b".into())].into(),
                ..Descriptor::of(media_type, b"x")
            };
            assert_eq!(from_value::<Descriptor>(json!(written)).unwrap(), written);
        }
    }

    #[test]
    fn json_of_another_shape_is_an_error() {
        for json in [json!(null), json!(1), json!([]), json!({}), json!({ "rootfs": 1, "config": 1, "manifests": [1] })]
        {
            assert!(from_value::<Manifest>(json.clone()).is_err() && from_value::<Config>(json.clone()).is_err());
            assert!(from_value::<ImageIndex>(json.clone()).is_err() && from_value::<Descriptor>(json).is_err());
        }
    }
}
