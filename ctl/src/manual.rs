//! Man pages and shell completions, made from the command line's own definition.

use std::fs::{File, create_dir_all};
use std::path::Path;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::help;

pub fn write(share: &Path) -> Result<()> {
    let directory = |name: &str| create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(help::command(), directory("man/man1")?)?;
    let mut daemon_page = File::create(directory("man/man8")?.join("lazulid.8"))?;
    clap_mangen::Man::new(lazulid::Arguments::command()).section("8").render(&mut daemon_page)?;
    for mut command in [help::command(), lazulid::Arguments::command()] {
        let name = command.get_name().to_owned();
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            clap_complete::generate(shell, &mut command, &name, &mut File::create(directory(place)?.join(file))?);
        }
    }
    Ok(())
}
