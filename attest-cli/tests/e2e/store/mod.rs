//! The content-addressed store and its caches.
