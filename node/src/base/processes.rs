//! What the kernel says of processes.

use std::{collections::HashMap, fs};

use rustix::process::Pid;

/// The fields of a process's `stat` file, from its state on. `None` means that it is gone.
pub(crate) fn stat(pid: i32) -> Option<Vec<String>> {
    // The name before them may hold any bytes.
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').map(str::to_owned).collect())
}

/// All that a process has started and that is still below it, parents first.
pub(crate) fn descendants(ancestor: Pid) -> Vec<Pid> {
    let mut children = HashMap::<i32, Vec<i32>>::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        if let Ok(pid) = entry.file_name().to_string_lossy().parse()
            && let Some(parent) = stat(pid).and_then(|fields| fields.get(1)?.parse().ok())
        {
            children.entry(parent).or_default().push(pid);
        }
    }
    let (mut found, mut next) = (Vec::new(), vec![ancestor.as_raw_pid()]);
    while let Some(parent) = next.pop() {
        for child in children.remove(&parent).unwrap_or_default() {
            found.extend(Pid::from_raw(child));
            next.push(child);
        }
    }
    found
}
