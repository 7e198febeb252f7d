//! nginx on loopback, as a mirror and as the baseline of benchmarks.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{Must, Running, server, wait_until};

/// Serves a folder until it is dropped.
pub struct Nginx {
    folder: PathBuf,
    root: PathBuf,
    url: String,
    process: Option<Running>,
}

impl Nginx {
    /// Serves a new, empty folder inside `folder`, and logs each request.
    pub fn serve(folder: &Path) -> Self {
        Self::start(folder, "access_log access.log;")
    }

    /// The same, tuned as for production: a worker for each core, `sendfile`, and no log.
    pub fn serve_fast(folder: &Path) -> Self {
        Self::start(
            folder,
            "access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=10000;",
        )
    }

    /// Where to put files.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Its URL, without a final slash.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Its log of requests.
    pub fn requests(&self) -> String {
        fs::read_to_string(self.folder.join("access.log")).must("read nginx's log")
    }

    fn start(folder: &Path, settings: &str) -> Self {
        let root = folder.join("root");
        fs::create_dir_all(&root).must("make nginx's folder");
        let host = crate::net::fresh_address();
        let address =
            TcpListener::bind(format!("{host}:0")).and_then(|free| free.local_addr()).must("find a port");
        // Workers must be able to read a private temporary folder.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let spill = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path spill;"))
            .join(" ");
        let config = format!(
            "daemon off; {user} worker_processes auto; pid nginx.pid; error_log stderr; events {{ }}
             http {{ {settings} {spill} server {{ listen {address}; root root; }} }}"
        );
        fs::write(folder.join("nginx.conf"), config).must("write nginx.conf");
        let mut command = server("nginx");
        let mut process =
            Running::start(command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder));
        wait_until("nginx listens", || {
            assert!(!process.has_ended(), "nginx ended: {}", process.stderr());
            TcpStream::connect(address).is_ok()
        });
        Self { folder: folder.to_owned(), root, url: format!("http://{address}"), process: Some(process) }
    }
}

impl Drop for Nginx {
    /// Killing the master would leave its workers running.
    fn drop(&mut self) {
        if let Some(process) = self.process.take()
            && Pid::from_raw(process.pid() as i32).is_some_and(|pid| kill_process(pid, Signal::TERM).is_ok())
        {
            drop(process.finish());
        }
    }
}
