//! What the kernel says of a running process.

use std::fs;

use crate::Must;

/// A process's parent, and the processor time that it has used.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// The parent's id.
    pub parent: u32,
    /// In its own code.
    pub user_seconds: f64,
    /// In the kernel.
    pub system_seconds: f64,
}

impl Usage {
    /// `None` once the process has ended.
    pub fn of(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // The fields start after the name, which may hold spaces.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let seconds = |at: usize| fields[at].parse::<f64>().must("read a process's time") / 100.0;
        (fields[0] != "Z").then(|| Self {
            parent: fields[1].parse().must("read a process's parent"),
            user_seconds: seconds(11),
            system_seconds: seconds(12),
        })
    }
}
