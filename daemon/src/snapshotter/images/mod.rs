//! Following containerd's images. The snapshotter's protocol speaks only of layers, so this asks containerd itself.
//!
//! When containerd has a layer's snapshot already, it pulls further images with that layer without telling the
//! snapshotter. Only its list of images shows where else the layer is, and which blobs each image runs on.
//!
//! | Module | Answers |
//! |---|---|
//! | `listed` | Which images does a namespace have, and on which of our snapshots is each? |
//! | `tracker` | Lists them whenever they change. It gives each a record and an owner, and tells the node (`PulledImages`) |
//! | `started` | Which image is this container of? |
//! | `dependents` | What would stop working without Lazuli? |

pub mod dependents;
pub mod listed;
pub mod started;
mod tracker;

pub use self::tracker::Tracker;
