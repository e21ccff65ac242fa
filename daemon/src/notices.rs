//! The few recent things that the owner of an image should hear of. On Kubernetes they become events on its pods.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use erofs_blob::Hash;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const CAPACITY: usize = 256;
/// One subject gets one notice of each kind in this time.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

/// What a notice tells of. The names are the reasons of the events.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NoticeKind {
    /// A pull is not lazy.
    FullDownload,
    /// A read has waited for some time, and its fetches fail.
    ReadWaiting,
    /// A read was answered with an error.
    ReadFailed,
    /// The rest of an image is not fetched, for lack of room.
    CacheFull,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// An image, as the client that pulls it has named it.
    Image(String),
    Blob(Hash),
}

#[derive(Clone)]
pub struct Entry {
    /// Later entries have later times, whatever the clock does.
    pub time: SystemTime,
    pub kind: NoticeKind,
    pub subject: Subject,
    pub cause: String,
}

#[derive(Default)]
pub struct Notices(Mutex<VecDeque<Entry>>);

impl Notices {
    pub fn add(&self, kind: NoticeKind, subject: Subject, cause: &str) {
        self.add_at(SystemTime::now(), kind, subject, cause);
    }

    fn add_at(&self, now: SystemTime, kind: NoticeKind, subject: Subject, cause: &str) {
        let mut entries = self.0.lock();
        let mut recent = entries.iter().rev().take_while(|entry| entry.time + REPEAT_AFTER > now);
        if recent.any(|entry| entry.kind == kind && entry.subject == subject) {
            return;
        }
        let time = entries.back().map_or(now, |last| now.max(last.time + Duration::from_micros(1)));
        if entries.len() == CAPACITY {
            entries.pop_front();
        }
        entries.push_back(Entry { time, kind, subject, cause: cause.into() });
    }

    pub fn after(&self, time: SystemTime) -> Vec<Entry> {
        self.0.lock().iter().filter(|entry| entry.time > time).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_is_repeated_only_after_a_minute_and_the_oldest_make_room() {
        let notices = Notices::default();
        let start = SystemTime::UNIX_EPOCH;
        let add = |seconds, kind, name: &str| {
            notices.add_at(start + Duration::from_secs(seconds), kind, Subject::Image(name.into()), "");
        };
        add(1, NoticeKind::ReadWaiting, "a");
        add(1, NoticeKind::ReadWaiting, "b");
        add(2, NoticeKind::ReadFailed, "a");
        add(60, NoticeKind::ReadWaiting, "a");
        let first = notices.after(start);
        assert_eq!(first.len(), 3);
        assert_eq!(notices.after(first[0].time).len(), 2);

        add(62, NoticeKind::ReadWaiting, "a");
        assert_eq!(notices.after(first[2].time).len(), 1);
        (0..1000).for_each(|number| add(70, NoticeKind::FullDownload, &number.to_string()));
        assert_eq!(notices.after(start).len(), CAPACITY);
    }
}
