//! `dsm completions`.

use anyhow::Result;
use clap_complete::Shell;

use crate::exit::Exit;
use crate::output;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm completions bash > ~/.local/share/bash-completion/completions/dsm
  dsm completions zsh > ~/.zfunc/_dsm
  dsm completions fish > ~/.config/fish/completions/dsm.fish")]
pub struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(mut command: clap::Command, Args { shell }: Args) -> Result<Exit> {
    // The generator panics if its output is closed, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "dsm", &mut script);
    output::bytes(&script).map(|_| Exit::Done)
}
