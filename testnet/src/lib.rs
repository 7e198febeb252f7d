//! Real attest networks on one machine, for tests and the demo.
//!
//! A [`Net`] is a temporary folder. Each [`Node`] in it is an `attest node` process with its own
//! home, Nix [`Store`] and loopback address. A [`MockPeer`] speaks the protocol and need not keep
//! to it. Nothing here returns errors: what goes wrong panics, and the nodes' logs are printed.
//!
//! ```no_run
//! let net = attest_testnet::Net::new("target/debug/attest");
//! let (user, _builders) = net.cluster::<2>();
//! let hello = net.sample("hello");
//! user.submit(&hello).ok();
//! net.store("laptop").install(&user, &hello.out).ok();
//! ```

pub mod farm;
mod folder;
mod http;
pub mod machine;
mod mock;
mod namespace;
mod net;
mod nginx;
mod node;
mod package;
mod run;
mod s3;
mod signed_cache;
pub mod sim;
mod slow_link;
mod store;
pub mod system;
mod terminal;
mod usage;
mod wait;
mod web_server;

pub use http::Response;
pub use mock::{Answer, Claim, MemoryLog, MockPeer, file_nar, frame, made_up_path, noise};
pub use namespace::Namespace;
pub use net::{Net, NodeSpec};
pub use nginx::Nginx;
pub use node::Node;
pub use package::Package;
pub use run::{Ran, Running, run, server};
pub use s3::S3Server;
pub use signed_cache::SignedCache;
pub use slow_link::SlowLink;
pub use store::{NixVersion, Store};
pub use terminal::Terminal;
pub use usage::Usage;
pub use wait::{Must, wait_for, wait_until, wait_until_held_at};
pub use web_server::{WebReply, WebRequest, WebServer};
