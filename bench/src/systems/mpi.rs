//! Open MPI over TCP, with two ranks. It has no replicas, no disk and no encryption.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio::process::Command;

/// Shared memory is ruled out, and so is every address but loopback.
const OVER_TCP: [[&str; 2]; 5] = [
    ["pml", "ob1"],
    ["btl", "tcp,self"],
    ["osc", "pt2pt"],
    ["btl_tcp_if_include", "lo"],
    ["oob_tcp_if_include", "lo"],
];

/// One of the programs in `bench/mpi`, compiled.
pub struct Mpi(TempDir);

impl Mpi {
    pub async fn compile(name: &str) -> Result<Self> {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("mpi").join(name);
        let folder = tempfile::tempdir()?;
        let mut compile = Command::new("mpicc");
        compile.arg("-O3").arg(source).arg("-o").arg(folder.path().join("program"));
        output_of(compile).await?;
        Ok(Self(folder))
    }

    /// Returns what the ranks printed.
    pub async fn run(&self, argument: usize) -> Result<String> {
        let mut run = Command::new("mpirun");
        run.args(["--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-np", "2"]);
        for setting in OVER_TCP {
            run.arg("--mca").args(setting);
        }
        run.arg(self.0.path().join("program")).arg(argument.to_string());
        output_of(run).await
    }
}

async fn output_of(mut command: Command) -> Result<String> {
    let missing = "cannot run Open MPI; apt-get install openmpi-bin libopenmpi-dev";
    let output = command.kill_on_drop(true).output().await.context(missing)?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
