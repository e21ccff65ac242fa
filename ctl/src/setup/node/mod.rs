//! `lazuli setup node`: Lazuli as a service of a Kubernetes node, and the CRI's snapshotter there.
//!
//! Each step leaves a node that can run its pods, so the command may be killed at any time and run again.
//!
//! | Module | Job |
//! |---|---|
//! | `install`, `uninstall` | the steps, in their order |
//! | `layout`, `rancher` | how this node runs containerd, also under k3s and RKE2 |
//! | `switch` | changes containerd's configuration, and restarts it |
//! | `config` | fits the daemon's configuration to the node |
//! | `service`, `upgrade` | install the programs and units, and put the old ones back if the new ones fail |
//! | `adopt` | brings over the images that could not otherwise be unpacked again |
//! | `state` | what the installer shares with the node's agent |

mod adopt;
mod config;
mod install;
mod layout;
mod rancher;
pub mod service;
pub mod state;
mod switch;
pub mod uninstall;
pub mod upgrade;

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail};

use self::layout::Layout;
use self::state::Turn;
use self::uninstall::Uninstalled;
use crate::arguments::SetupNode;
use crate::context::Context;
use crate::kubernetes::OwnNode;

pub async fn run(context: &Context, arguments: SetupNode) -> Result<()> {
    let _turn = Turn::wait()?;
    let layout =
        Layout::detect(context.unpack_layers).context("Lazuli does not support this node, and has changed nothing")?;
    let mut changed = match arguments.undo {
        true => undo(context, arguments.force).await?,
        false => install::install(context, &layout, arguments).await?,
    };
    changed.sort();
    changed.dedup();
    let changes = Vec::from_iter(changed.iter().map(|path| serde_json::json!({ "path": path })));
    context.output.print(&serde_json::json!({ "changes": changes }), || match changed.is_empty() {
        true => "nothing to change".into(),
        false => changed.iter().map(|path| format!("changed {}\n", path.display())).collect(),
    })
}

async fn undo(context: &Context, force: bool) -> Result<Vec<PathBuf>> {
    let mut changed = match uninstall::uninstall(context, force).await? {
        Uninstalled::Wholly(changed) => changed,
        Uninstalled::ExceptFor(containers) => bail!(
            "new pods no longer use Lazuli, but these containers do:{containers}; hint: delete their pods, and run this again"
        ),
    };
    if let Ok(node) = OwnNode::find().await {
        node.remove_marks().await.context("cannot remove the node's condition; hint: run this again")?;
    }
    changed.extend(service::remove_agent()?);
    service::stop_agent()?;
    Ok(changed)
}
