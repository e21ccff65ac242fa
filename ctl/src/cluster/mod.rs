//! `lazuli cluster`: the parts of Lazuli that know of Kubernetes. The daemon does not.
//!
//! | Module | Runs | Acts as |
//! |---|---|---|
//! | `agent` | on each node, as a service of the host | that node's kubelet |
//! | `pod` | on each node, in the DaemonSet | nobody. It only talks to the agent and the watcher |
//! | `controller` | in one Deployment | a service account that may change one taint |
//! | `uninstall` | in a Job of `helm uninstall` | a service account that may set one annotation |
//!
//! The agent says how Lazuli is in a condition of its node. A kubelet may not change taints, so the controller does that.

mod agent;
mod complaint;
mod controller;
mod pod;
mod uninstall;

use anyhow::Result;

use crate::arguments::Cluster;
use crate::context::Context;
use crate::interrupt::Interrupts;

pub async fn run(context: Context, command: Cluster) -> Result<()> {
    let mut interrupts = Interrupts::catch()?;
    let work = async {
        match command {
            Cluster::Agent => agent::run(context).await,
            Cluster::Pod(arguments) => pod::run(&context, arguments).await,
            Cluster::Controller => controller::run().await,
            Cluster::Uninstall => uninstall::run().await,
        }
    };
    tokio::select! {
        outcome = work => outcome,
        () = interrupts.received() => Ok(()),
    }
}
