//! What the registries' push notifications say. Only names are taken from them, never a host or a URL.

use serde_json::Value;

/// A tag was pushed.
#[derive(Debug, PartialEq)]
pub struct Push {
    /// The repository's name within its registry.
    pub name: String,
    pub tag: String,
}

#[derive(Debug, PartialEq)]
pub struct Notification {
    /// None if it is about something else, such as a pull or a blob.
    pub pushes: Vec<Push>,
    /// Its sender repeats it until it is accepted, and holds back all later ones meanwhile.
    pub is_repeated: bool,
}

/// `None` if it is of no known form. `event_type` is the header of a CloudEvent whose body is only its data.
pub fn parse(body: &[u8], event_type: Option<&str>) -> Option<Notification> {
    let json: Value = serde_json::from_slice(body).ok()?;
    let (kind, data) = match (event_type, json.get("specversion")) {
        (_, Some(_)) => (json["type"].as_str(), &json["data"]),
        (Some(kind), None) => (Some(kind), &json),
        (None, None) => (json["type"].as_str(), &json["event_data"]),
    };
    let pushes = if let Some(events) = json["events"].as_array() {
        // distribution
        let pushed = events.iter().filter(|event| event["action"] == "push").map(|event| &event["target"]);
        pushed.flat_map(|target| pushes(&target["repository"], [&target["tag"]])).flatten().collect()
    } else if let Some(kind) = kind {
        match kind {
            // Harbor
            "PUSH_ARTIFACT" | "harbor.artifact.pushed" => {
                let tags = data["resources"].as_array()?.iter().map(|resource| &resource["tag"]);
                pushes(&data["repository"]["repo_full_name"], tags)?
            }
            "zotregistry.image.updated" => pushes(&data["name"], [&data["reference"]])?,
            _ if data.is_object() => Vec::new(),
            _ => return None,
        }
    } else if json["detail-type"].is_string() {
        // ECR, through EventBridge
        let detail = &json["detail"];
        let is_push = json["detail-type"] == "ECR Image Action"
            && detail["action-type"] == "PUSH"
            && detail["result"] == "SUCCESS";
        if is_push { pushes(&detail["repository-name"], [&detail["image-tag"]])? } else { Vec::new() }
    } else if let Some(tags) = json["updated_tags"].as_array() {
        // Quay
        let from_url = || Some(json["docker_url"].as_str()?.split_once('/')?.1.into());
        pushes(&json.get("repository").cloned().or_else(from_url)?, tags)?
    } else {
        // Docker Hub
        pushes(&json["repository"]["repo_name"], [json["push_data"].get("tag")?])?
    };
    Some(Notification { pushes, is_repeated: json["events"].is_array() })
}

/// A push by digest has no tag, or a digest in its place.
fn pushes<'a>(name: &Value, tags: impl IntoIterator<Item = &'a Value>) -> Option<Vec<Push>> {
    let (name, tags) = (name.as_str()?, tags.into_iter().filter_map(Value::as_str));
    Some(
        tags.filter(|tag| lazuli_registry::valid_tag(tag))
            .map(|tag| Push { name: name.into(), tag: tag.into() })
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn other_events_name_no_push_and_junk_is_no_notification() {
        let pushes = |body: &Value| Some(parse(body.to_string().as_bytes(), None)?.pushes);
        for other in [
            json!({ "events": [{ "action": "pull", "target": { "repository": "a", "tag": "1" } }, { "action": "push", "target": { "repository": "a" } }, 7] }),
            json!({ "type": "DELETE_ARTIFACT", "event_data": {} }),
            json!({ "specversion": "1.0", "type": "zotregistry.image.updated", "data": { "name": "a", "reference": "sha256:00" } }),
            json!({ "detail-type": "ECR Image Action", "detail": { "action-type": "PUSH", "result": "FAILURE", "repository-name": "a", "image-tag": "1" } }),
            json!({ "repository": "a", "updated_tags": ["../../x"] }),
        ] {
            assert_eq!(pushes(&other), Some(Vec::new()), "{other}");
        }
        for junk in [
            json!(null),
            json!([]),
            json!({}),
            json!({ "events": 1 }),
            json!({ "type": "PUSH_ARTIFACT" }),
            json!({ "type": "x" }),
            json!({ "updated_tags": [] }),
        ] {
            assert_eq!(pushes(&junk), None, "{junk}");
        }
    }
}
