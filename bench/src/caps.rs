//! Limiting the CPU of a process with a control group, so that a few cores can stand for many machines.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const PERIOD_MICROS: f64 = 20_000.0;
/// Where each version of control groups has the CPU controller.
const VERSION_1: &str = "/sys/fs/cgroup/cpu";
const VERSION_2: &str = "/sys/fs/cgroup";

/// Dropping it lifts the cap.
pub struct Cap {
    folder: PathBuf,
    pid: u32,
}

/// How many periods a process has run in, and in how many of those it has used up its share.
#[derive(Clone, Copy)]
pub struct Periods {
    pub all: u64,
    pub throttled: u64,
}

impl Cap {
    pub fn new(pid: u32, cores: f64) -> Result<Self> {
        let quota = (cores * PERIOD_MICROS).round();
        let is_version_1 = Path::new(VERSION_1).join("cpu.cfs_quota_us").exists();
        let root = Path::new(if is_version_1 { VERSION_1 } else { VERSION_2 });
        let cap = Self { folder: root.join(format!("dsm-bench-{pid}")), pid };
        let write = |file, value: String| fs::write(cap.folder.join(file), value);
        let apply = || {
            fs::create_dir(&cap.folder)?;
            if is_version_1 {
                write("cpu.cfs_period_us", PERIOD_MICROS.to_string())?;
                write("cpu.cfs_quota_us", quota.to_string())?;
            } else {
                write("cpu.max", format!("{quota} {PERIOD_MICROS}"))?;
            }
            write("cgroup.procs", pid.to_string())
        };
        apply()
            .with_context(|| format!("cannot cap a node's CPU in {root:?}, which takes root"))?;
        Ok(cap)
    }

    pub fn periods(&self) -> Result<Periods> {
        let stat = fs::read_to_string(self.folder.join("cpu.stat"))?;
        let count = |key: &str| {
            let count = stat.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok());
            count.with_context(|| format!("cpu.stat has no {key}"))
        };
        Ok(Periods { all: count("nr_periods")?, throttled: count("nr_throttled")? })
    }
}

impl Drop for Cap {
    fn drop(&mut self) {
        fs::write(self.folder.with_file_name("cgroup.procs"), self.pid.to_string()).ok();
        fs::remove_dir(&self.folder).ok();
    }
}
