//! containerd's filter syntax, such as `kind==committed,labels."a.b"~=^x`.

use regex_lite::Regex;

use super::store::Snapshot;

/// Selectors that must all hold.
pub struct Filter(Vec<(Vec<String>, Test)>);

enum Test {
    Present,
    Equal(String),
    Unequal(String),
    Matches(Regex),
}

impl Filter {
    pub fn parse(mut text: &str) -> Option<Self> {
        let mut selectors = Vec::new();
        while !text.is_empty() {
            let mut path = vec![token(&mut text, |c| c.is_alphanumeric() || c == '_')?];
            while let Some(rest) = text.strip_prefix('.') {
                text = rest;
                path.push(token(&mut text, |c| c.is_alphanumeric() || c == '_')?);
            }
            let test = match text.split_at_checked(2) {
                Some((operator @ ("==" | "!=" | "~="), rest)) => {
                    text = rest;
                    let value = token(&mut text, |c| c != ',' && !c.is_whitespace())?;
                    match operator {
                        "==" => Test::Equal(value),
                        "!=" => Test::Unequal(value),
                        _ => Test::Matches(Regex::new(&value).ok()?),
                    }
                }
                _ => Test::Present,
            };
            selectors.push((path, test));
            text = if text.is_empty() { text } else { text.strip_prefix(',')? };
        }
        Some(Self(selectors))
    }

    pub fn accepts(&self, snapshot: &Snapshot) -> bool {
        self.0.iter().all(|(path, test)| {
            let value = match path[0].as_str() {
                "name" => Some(snapshot.name.clone()),
                "parent" => Some(snapshot.parent.clone()),
                "kind" => Some(format!("{:?}", snapshot.kind).to_lowercase()),
                "labels" => snapshot.labels.get(&path[1..].join(".")).cloned(),
                _ => None,
            };
            match test {
                Test::Present => value.is_some(),
                Test::Equal(wanted) => value.as_ref() == Some(wanted),
                Test::Unequal(unwanted) => value.unwrap_or_default() != *unwanted,
                Test::Matches(pattern) => pattern.is_match(&value.unwrap_or_default()),
            }
        })
    }
}

/// A quoted string, or a run of `bare` characters, with the white space around it.
fn token(text: &mut &str, bare: fn(char) -> bool) -> Option<String> {
    let input = text.trim_start();
    let Some(quote) = input.chars().next().filter(|c| matches!(c, '"' | '/' | '|')) else {
        let (word, rest) = input.split_at(input.find(|c| !bare(c)).unwrap_or(input.len()));
        *text = rest.trim_start();
        return (!word.is_empty()).then(|| word.into());
    };
    let (mut chars, mut value) = (input[1..].chars(), String::new());
    loop {
        match chars.next()? {
            c if c == quote => break,
            '\\' => match chars.next()? {
                c if c == quote || c == '\\' => value.push(c),
                c => value.extend(['\\', c]),
            },
            c => value.push(c),
        }
    }
    *text = chars.as_str().trim_start();
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::containerd::proto::Kind;

    #[test]
    fn filters_select_as_containerds_do() {
        let labels = [("containerd.io/snapshot.ref".into(), "sha256:ab".into())].into();
        let snapshot = Snapshot::new("n".into(), "n/1/x y".into(), String::new(), Kind::Committed, labels);
        for (text, expected) in [
            (r#"labels."containerd.io/snapshot.ref"==sha256:ab,parent=="""#, Some(true)),
            (r#"labels."containerd.io/snapshot.ref"==sha256:ab,parent=="p""#, Some(false)),
            (r#"kind==committed, name~=|^n/\d/x y$|"#, Some(true)),
            ("kind!=committed", Some(false)),
            ("labels.other", Some(false)),
            ("", Some(true)),
            ("name=x", None),
            ("name==\"open", None),
        ] {
            assert_eq!(Filter::parse(text).map(|filter| filter.accepts(&snapshot)), expected, "{text}");
        }
    }
}
