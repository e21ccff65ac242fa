//! A small client of Kubernetes.
//!
//! An [`Api`] makes requests as a pod's service account, or as a node's [`Kubelet`] does. `kubeconfig` reads how that one
//! logs in. `objects` has the few fields of pods and nodes that Lazuli uses, and the marks that it puts on a node.

mod client;
mod kubeconfig;
mod kubelet;
pub mod objects;
mod own_node;

pub use self::client::{Api, is_status};
pub use self::kubelet::{Kubelet, Resource};
pub use self::own_node::OwnNode;

/// The kubelet gives every container this variable.
const HOST_VARIABLE: &str = "KUBERNETES_SERVICE_HOST";

pub fn is_in_a_pod() -> bool {
    std::env::var_os(HOST_VARIABLE).is_some()
}
