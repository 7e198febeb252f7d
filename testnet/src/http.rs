//! Asking a node's HTTP port.

use std::io::Read;

use ureq::http::{HeaderMap, Request};

use crate::wait::PATIENCE;

/// An answer to an HTTP request, whatever its status.
#[derive(Debug)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// As much of the body as arrived.
    pub body: Vec<u8>,
    /// Whether that is all of it.
    pub complete: bool,
    headers: HeaderMap,
}

impl Response {
    pub(crate) fn fetch(method: &str, url: &str) -> Result<Self, ureq::Error> {
        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
        let (head, stream) = agent.run(Request::builder().method(method).uri(url).body(())?)?.into_parts();
        let mut body = Vec::new();
        let complete = stream.into_reader().read_to_end(&mut body).is_ok();
        Ok(Self { status: head.status.as_u16(), body, complete, headers: head.headers })
    }

    /// The body, as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}
