//! The node's web page and HTTP API.
