//! nginx on loopback, as a mirror and as the baseline of benchmarks.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{Must, Namespace, Running, run, server, wait_until};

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
        Self::start(folder, "access_log access.log;", "", None)
    }

    /// The same, tuned as for production: a worker for each core, `sendfile`, and no log.
    pub fn serve_fast(folder: &Path) -> Self {
        Self::start(
            folder,
            "access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=10000;",
            "",
            None,
        )
    }

    /// The same for more files than it could keep open, of which many that are asked for are absent.
    pub fn serve_many(folder: &Path) -> Self {
        let settings =
            "access_log off; log_not_found off; sendfile on; tcp_nopush on; keepalive_requests 1000000;";
        Self::start(folder, settings, "", None)
    }

    /// The same as [`Self::serve`] over TLS, with more `settings`. `cert.pem` in `folder` is its certificate,
    /// which signs itself, and `key.pem` the key.
    pub fn serve_tls(folder: &Path, settings: &str) -> Self {
        let files = "ssl_certificate cert.pem; ssl_certificate_key key.pem;";
        Self::start(folder, &format!("access_log access.log; {files} {settings}"), "ssl", None)
    }

    /// The same as [`Self::serve`] on every address of a host, with more `settings` for its server.
    pub fn serve_inside(folder: &Path, host: &Namespace, settings: &str) -> Self {
        Self::start(
            folder,
            "access_log access.log;",
            &format!("; listen 80; {settings} charset off"),
            Some(host),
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

    /// `listen` follows the address in the server's first line.
    fn start(folder: &Path, settings: &str, listen: &str, inside: Option<&Namespace>) -> Self {
        let root = folder.join("root");
        fs::create_dir_all(&root).must("make nginx's folder");
        let host = crate::net::fresh_address();
        let address =
            TcpListener::bind(format!("{host}:0")).and_then(|free| free.local_addr()).must("find a port");
        // Workers must be able to read a private temporary folder.
        let user = if rustix::process::geteuid().is_root() && inside.is_none() { "user root;" } else { "" };
        let spill = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path spill;"))
            .join(" ");
        let config = format!(
            "daemon off; {user} worker_processes auto; pid nginx.pid; error_log stderr; events {{ }}
             http {{ {settings} {spill} server {{ listen {address} {listen}; root root; }} }}"
        );
        fs::write(folder.join("nginx.conf"), config).must("write nginx.conf");
        if listen == "ssl" {
            let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=cache -keyout key.pem -out cert.pem";
            let name = format!("subjectAltName=IP:{host}");
            run(Command::new("openssl")
                .args(request.split(' '))
                .args(["-addext", &name])
                .current_dir(folder))
            .ok();
        }
        let mut words = inside.map(Namespace::wrapper).unwrap_or_default();
        words.push(server("nginx").get_program().display().to_string());
        inside
            .iter()
            .for_each(|host| _ = host.shell("echo 0 > /proc/sys/net/ipv4/ip_unprivileged_port_start").ok());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        let mut process =
            Running::start(command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder));
        wait_until("nginx listens", || {
            assert!(!process.has_ended(), "nginx ended: {}", process.stderr());
            if inside.is_some() {
                folder.join("nginx.pid").exists()
            } else {
                TcpStream::connect(address).is_ok()
            }
        });
        let url = match inside.and_then(Namespace::address) {
            Some(host) => format!("http://{host}"),
            None => format!("http{}://{address}", if listen == "ssl" { "s" } else { "" }),
        };
        Self { folder: folder.to_owned(), root, url, process: Some(process) }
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
