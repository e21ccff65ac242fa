//! Reading the next few layers of an image while an earlier one is being indexed.

use std::collections::VecDeque;

use anyhow::Result;
use erofs_blob::Layer;
use lazuli_registry::Remote;
use tokio_util::task::AbortOnDropHandle;

use super::build::Scanned;
use super::event::OnEvent;
use super::source::read_layer;

/// Each takes two threads, and memory for its entries.
const PARALLEL_LAYERS: usize = 3;

type Task = AbortOnDropHandle<Result<Scanned>>;

pub struct Reading {
    remote: Remote,
    on_event: OnEvent,
    waiting: VecDeque<Layer>,
    started: VecDeque<(Layer, Task)>,
}

impl Reading {
    /// `layers` are those that will be taken for certain, in order. One that repeats is read once.
    pub fn new(remote: &Remote, on_event: &OnEvent, layers: impl Iterator<Item = Layer>) -> Self {
        let mut waiting = VecDeque::new();
        for layer in layers {
            waiting.extend((!waiting.contains(&layer)).then_some(layer));
        }
        Self { remote: remote.clone(), on_event: on_event.clone(), waiting, started: VecDeque::new() }
    }

    /// Any layer, even one that was not expected.
    pub async fn take(&mut self, layer: Layer) -> Result<Scanned> {
        while self.started.len() < PARALLEL_LAYERS
            && let Some(next) = self.waiting.pop_front()
        {
            self.started.push_back((next, self.start(next)));
        }
        let position = self.started.iter().position(|(own, _)| *own == layer);
        position
            .and_then(|position| self.started.remove(position))
            .map_or_else(|| self.start(layer), |(_, task)| task)
            .await?
    }

    fn start(&self, layer: Layer) -> Task {
        let remote = self.remote.clone();
        let on_event = self.on_event.clone();
        let read = async move { read_layer(&remote, layer, &on_event, move |blob| Scanned::read(layer, blob)).await };
        AbortOnDropHandle::new(tokio::spawn(read))
    }
}
