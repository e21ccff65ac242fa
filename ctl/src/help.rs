//! The layout of `lazuli --help`. clap lists all commands under one heading, so the groups are written here.

use std::fmt::Write;

use clap::{Command, CommandFactory};

use crate::arguments::Arguments;

const GROUPS: [(&str, &[&str]); 4] = [
    ("Prepare images in a registry", &["index", "watch", "record", "verify", "convert"]),
    ("Use images on this node", &["pull", "complete", "mount", "umount"]),
    ("Manage the cache", &["ls", "prefetch", "pin", "unpin", "gc"]),
    ("Set up and check this node", &["setup", "doctor", "status"]),
];

/// The command line's definition, as it is parsed and shown.
pub fn command() -> Command {
    let command = Arguments::command();
    let style = *command.get_styles().get_header();
    let mut groups = String::new();
    for (heading, names) in GROUPS {
        // Writing to a string cannot fail.
        writeln!(groups, "{style}{heading}:{style:#}").ok();
        for subcommand in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let about = subcommand.get_about().unwrap_or_default();
            writeln!(groups, "  {:9} {about}", subcommand.get_name()).ok();
        }
        groups.push('\n');
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}{style}Options:{style:#}\n{{options}}{{after-help}}"
    );
    // `record` was released with -v for its volumes. So there it has only the long form of --verbose.
    let verbose = command.get_arguments().find(|argument| argument.get_id() == "verbose").cloned();
    let without_short = verbose.map(|argument| argument.short(None));
    command.help_template(template).mut_subcommand("record", |record| record.args(without_short))
}

#[cfg(test)]
mod tests {
    use clap::FromArgMatches;

    use super::*;

    #[test]
    fn every_command_is_in_one_group_and_no_line_is_long() {
        let mut command = command();
        command.build();
        let visible = command.get_subcommands().filter(|own| !own.is_hide_set()).map(Command::get_name);
        let mut visible = Vec::from_iter(visible.filter(|&name| name != "help"));
        let mut grouped = GROUPS.map(|(_, names)| names).concat();
        visible.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(visible, grouped);

        let mut pending = vec![command];
        while let Some(mut command) = pending.pop() {
            let help = command.render_help().to_string();
            assert!(help.lines().all(|line| line.len() <= 100), "{help}");
            pending.extend(command.get_subcommands().cloned());
        }
    }

    #[test]
    fn v_is_verbose_everywhere_but_in_record() {
        let is_verbose = |line: &str| {
            let matches = command().try_get_matches_from(line.split(' ')).unwrap();
            Arguments::from_arg_matches(&matches).unwrap().verbose
        };
        for line in ["lazuli -v ls", "lazuli index a -v", "lazuli -v record a", "lazuli record a --verbose"] {
            assert!(is_verbose(line), "{line}");
        }
        assert!(!is_verbose("lazuli record a -v /data"));
    }
}
