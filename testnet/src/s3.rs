//! MinIO on loopback, with one bucket that anyone may read.

use std::{net::TcpListener, path::Path, process::Command};

use crate::{Must, Net, Ran, Running, net::fresh_address, run, wait_until};

const BUCKET: &str = "bucket";
const USER: &str = "attest";
const SECRET: &str = "only-for-tests";

/// Serves until it is dropped.
pub struct S3Server {
    _process: Running,
    endpoint: String,
}

impl S3Server {
    /// Starts one, with its files in the network's folder.
    pub fn start(net: &Net) -> Self {
        let (host, folder) = (fresh_address(), net.path().join("minio"));
        let address = TcpListener::bind((host, 0)).and_then(|free| free.local_addr()).must("find a port");
        let mut minio =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/conda/minio/bin/minio"));
        minio
            .env_clear()
            .env("HOME", &folder)
            .env("MINIO_ROOT_USER", USER)
            .env("MINIO_ROOT_PASSWORD", SECRET);
        // It would otherwise look for updates, and open a second port. `CI` keeps it from taking gigabytes.
        minio.envs([
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
            ("MINIO_CALLHOME_ENABLE", "off"),
            ("CI", "on"),
        ]);
        let mut process = Running::start(
            minio.args(["server", "--address", &address.to_string()]).arg(folder.join("data")),
        );
        let endpoint = format!("http://{address}");
        wait_until("MinIO has made the bucket", || {
            assert!(!process.has_ended(), "MinIO ended: {}", process.stderr());
            request(&endpoint, "", &["-X", "PUT"]).code == Some(0)
        });
        let policy = format!(
            r#"{{"Version": "2012-10-17", "Statement": [{{"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::{BUCKET}/*"}}]}}"#
        );
        request(&endpoint, "?policy=", &["-X", "PUT", "--data", &policy]).ok();
        Self { _process: process, endpoint }
    }

    /// The variables with which attest writes to it.
    pub fn variables(&self) -> [(&str, &str); 3] {
        [("AWS_ENDPOINT_URL", &self.endpoint), ("AWS_ACCESS_KEY_ID", USER), ("AWS_SECRET_ACCESS_KEY", SECRET)]
    }

    /// A place in the bucket, as a writer names it.
    pub fn place(&self, prefix: &str) -> String {
        format!("s3://{BUCKET}/{prefix}")
    }

    /// The same place, as a reader names it.
    pub fn url(&self, prefix: &str) -> String {
        format!("{}/{BUCKET}/{prefix}", self.endpoint)
    }

    /// Has curl make a request for an object, with the owner's rights.
    pub fn request(&self, object: &str, flags: &[&str]) -> Ran {
        request(&self.endpoint, &format!("/{object}"), flags)
    }
}

fn request(endpoint: &str, rest: &str, flags: &[&str]) -> Ran {
    let mut curl = Command::new("curl");
    curl.env_clear().args([
        "-sS",
        "--fail-with-body",
        "--aws-sigv4",
        "aws:amz:us-east-1:s3",
        "--user",
        &format!("{USER}:{SECRET}"),
    ]);
    run(curl
        .args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
        .args(flags)
        .arg(format!("{endpoint}/{BUCKET}{rest}")))
}
