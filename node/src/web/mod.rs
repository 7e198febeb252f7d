//! The node's web page and its JSON API. Both only read, and both show the same `views`.
