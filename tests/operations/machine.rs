//! A machine with a wrong clock, a missing DNS name or an old kernel, as one process sees it.
//!
//! The process preloads `machine.c`, so the real machine is left as it is.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use dsm_harness::ClusterBuilder;
use tempfile::TempDir;

use crate::shell::{Running, Shell};
use crate::support::Result;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/operations/machine.c");
const DAY_SECONDS: i64 = 24 * 3600;

/// At first its clock is right, it has pidfd, and it knows no DNS name.
pub struct Machine {
    folder: TempDir,
    environment: BTreeMap<&'static str, String>,
}

impl Machine {
    pub fn new() -> Result<Self> {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let path = |name| folder.path().join(name).to_string_lossy().into_owned();
        let mut compiler = Command::new("cc");
        let compiled =
            compiler.args(["-shared", "-fPIC", SOURCE, "-o", &path("machine.so")]).output()?;
        assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
        let environment = BTreeMap::from([
            ("LD_PRELOAD", path("machine.so")),
            ("DSM_TEST_CLOCK", path("clock")),
            ("DSM_TEST_DNS", path("")),
        ]);
        let machine = Self { folder, environment };
        machine.set_days_ahead(0)?;
        Ok(machine)
    }

    pub fn without_pidfd(mut self, errno: i32) -> Self {
        self.environment.insert("DSM_TEST_PIDFD_ERRNO", errno.to_string());
        self
    }

    /// Sets the wall clock, for the processes that are running too.
    pub fn set_days_ahead(&self, days: i64) -> Result {
        let draft = self.folder.path().join("clock.new");
        fs::write(&draft, (days * DAY_SECONDS).to_string())?;
        Ok(fs::rename(draft, self.folder.path().join("clock"))?)
    }

    /// Makes a name stand for 127.0.0.1.
    pub fn add_name(&self, name: &str) -> Result {
        Ok(fs::write(self.folder.path().join(name), "")?)
    }

    pub fn lookups_of(&self, name: &str) -> usize {
        let lookups = fs::read_to_string(self.folder.path().join("lookups")).unwrap_or_default();
        lookups.lines().filter(|line| *line == name).count()
    }

    /// Starts a command on this machine.
    pub fn spawn(&self, shell: &Shell, line: &str) -> Running {
        shell.spawn_with(line, |command| command.envs(&self.environment))
    }

    /// Puts a cluster's nodes on this machine.
    pub fn hosting(&self, cluster: ClusterBuilder) -> ClusterBuilder {
        self.environment.iter().fold(cluster, |cluster, (name, value)| cluster.env(name, value))
    }
}
